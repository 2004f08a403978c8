"""Runs the measures that the options ask for. The result is what ``json`` prints."""

import copy
import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations, product
from typing import Any

import numpy as np
from torch import Tensor
from tqdm.auto import tqdm

from evoxels_nn import properties
from evoxels_nn.backend import memory
from evoxels_nn.errors import warn_of_inaccuracy
from evoxels_nn.fields.held import HeldFields
from evoxels_nn.fields.split import slab_of
from evoxels_nn.fields.units import metres
from evoxels_nn.measurement import mechanics, mixture
from evoxels_nn.measurement.mechanics import Shown
from evoxels_nn.measurement.options import ABOUT_PORES, Options
from evoxels_nn.measurement.specimen import Phase, Specimen
from evoxels_nn.properties.connectivity import spanning
from evoxels_nn.properties.geometry import scatter
from evoxels_nn.properties.transport import tortuosity
from evoxels_nn.properties.transport_solution import TransportSolution

Result = dict[str, Any]
Task = tuple[str, Callable[[], None]]

LARGE_ENOUGH = 0.05  # the widest relative 95% interval of a volume that stands for its material
FREQUENCIES = np.logspace(-1, 3, 30).tolist()
_MOST_FOR_TRIPLES = 6  # labels
_PREVIEW_VOXELS, _PREVIEW_RTOL = 2**21, 1e-2  # of a spectrum that is only drawn
_LONG_RUN = 2**22  # voxels from which progress shows at once
_BYTES_PER_VOXEL = {
    "one phase": (30, 60),
    "more": (50, 130),
    "stiffness": (150, 330),
    "permeability": (80, 450),
}  # at least, and usually


def require_memory(fields: HeldFields, options: Options, has_outputs: bool) -> None:
    is_plain = options.choice and not (options.extras or has_outputs)
    jobs = ["one phase"] if is_plain else ["more", *options.extras]
    least, usual = map(max, zip(*(_BYTES_PER_VOXEL.get(job, (0, 0)) for job in jobs), strict=True))
    size = math.prod(fields.held)
    memory.require(least * size, usual * size, "Measuring it", options.device)


class Survey:
    """`result` fills up as `run` goes. `shown` and `distributions` are for a report."""

    def __init__(self, name: str | None, specimen: Specimen, for_report: bool = False) -> None:
        fields = specimen.fields
        self.specimen = specimen
        self.options = specimen.options
        self.asked = set(self.options.extras)
        self.wanted = self.asked | (set() if specimen.is_chosen else {"scatter"})
        self.for_report = False
        if for_report:
            self._add_report()
        elif self.asked & ABOUT_PORES:
            specimen.warn_of_open_side()
        self.solids = mechanics.Solids(specimen) if "stiffness" in self.asked else None
        self.shown: dict[str, Shown | None] = {}
        self.distributions: dict[str, dict[str, tuple[np.ndarray, np.ndarray]]] = {}
        is_in_voxels = set(fields.spacing) == {1.0}
        self.length = fields.unit or ("voxel" if is_in_voxels else "(unit of spacing)")
        self.rows: dict[Phase, Result] = {phase: {} for phase in specimen.phases}
        self.result: Result = {
            "file": name,
            "shape": list(fields.shape),
            "spacing": list(fields.spacing),
            "unit": fields.unit,
        }
        self._extras: Result = {"axes": fields.axes}

    def _add_report(self) -> None:
        self.specimen.warn_of_open_side()
        self.for_report = True
        self.wanted = self.wanted | {"scatter", "sizes"}
        if self._is_crossable():
            self.wanted |= {"electrode-tortuosity", "impedance"}

    def completed_for_report(self) -> "Survey":
        """A copy with all that a report shows. It solves only for what is lacking."""
        fuller = copy.deepcopy(self, {id(x): x for x in (self.specimen, *self.shown.values())})
        fuller._add_report()
        fuller._run(list(fuller._tasks_beyond(self.wanted)))
        return fuller

    def _tasks_beyond(self, done: set[str]) -> Iterator[Task]:
        lacking = self.wanted - done
        if "electrode-tortuosity" in self.wanted:
            self._start_electrode()
        for phase in self.specimen.phases:
            if "scatter" in lacking:
                yield from self._tasks_of(phase)
            if "sizes" in lacking:
                yield f"sizes of {phase.name}", partial(self._sizes, phase)
        if "scatter" in done and (solves := list(self._solves_for_flux())):
            yield "flux", partial(self._transport, *solves[0])
        if "electrode-tortuosity" in lacking:
            yield "electrode tortuosity", self._electrode_tortuosity
        if "impedance" in lacking:
            yield "impedance", self._impedance

    def _solves_for_flux(self) -> Iterator[tuple[Phase, int]]:
        """Those that would give its picture, the best first."""
        specimen = self.specimen
        for phase, axis in [(specimen.pores, specimen.axis), *product(self.rows, specimen.axes)]:
            if phase in self.rows and math.isfinite(self.rows[phase]["tortuosity"][axis]):
                yield phase, axis

    def _is_crossable(self) -> bool:
        return self.specimen.axis in self.specimen.axes

    def run(self) -> None:
        self._run(list(self._tasks()))

    def _run(self, tasks: list[Task]) -> None:
        is_long = self.specimen.image.size >= _LONG_RUN
        layout = "{desc}: {n_fmt}/{total_fmt} |{bar:20}| {elapsed}"
        delay = 0 if is_long else 3
        is_off = not self.options.progress
        with tqdm(
            total=len(tasks), delay=delay, leave=False, bar_format=layout, disable=is_off
        ) as bar:
            for description, task in tasks:
                bar.set_description_str(description, refresh=is_long)
                task()
                bar.update()
        self._assemble()

    def _tasks_of(self, phase: Phase) -> Iterator[Task]:
        yield f"shape of {phase.name}", partial(self._shape, phase)
        for axis in self.specimen.axes:
            yield f"τ of {phase.name}, axis {axis}", partial(self._transport, phase, axis)

    def _tasks(self) -> Iterator[Task]:
        specimen = self.specimen
        if self.wanted & {"electrode-tortuosity", "impedance"}:
            self._start_electrode()
        if "permeability" in self.asked and not specimen.axes:
            raise ValueError(
                "The sample's cross-section changes along every axis, so it has no "
                "permeability. Crop it."
            )
        for phase in specimen.phases:
            yield from self._tasks_of(phase)
            if "sizes" in self.wanted:
                yield f"sizes of {phase.name}", partial(self._sizes, phase)
        if not specimen.is_chosen:
            yield from self._contacts()
        for axis in specimen.axes if specimen.conductivity else ():
            yield f"conductivity, axis {axis}", partial(self._conduction, axis)
        if "electrode-tortuosity" in self.wanted:
            yield "electrode tortuosity", self._electrode_tortuosity
        if "impedance" in self.wanted:
            yield "impedance", self._impedance
        for axis in specimen.axes if "permeability" in self.asked else ():
            yield f"permeability, axis {axis}", partial(self._permeability, axis)
        if self.solids:
            yield "stiffness", partial(self._stiffness, self.solids)

    def _per_axis(self) -> list[float]:
        """NaN stays where a masked sample cannot be measured."""
        return [math.nan] * self.specimen.image.ndim

    def _shape(self, phase: Phase) -> None:
        specimen, row = self.specimen, self.rows[phase]
        field, fraction = specimen.field(phase), properties.VolumeFraction(specimen.mask)
        row["fraction"] = fraction(field).item()
        if specimen.is_chosen:
            periodic = self.options.sides == "periodic"
            area = properties.SurfaceArea(specimen.spacing, periodic, specimen.mask)
            row |= {"surface_area": area(field).item(), "surface_area_unit": f"1/{self.length}"}
        shares = enumerate(properties.PercolatingFraction()(field)[0].tolist())
        row["percolating_fraction"] = [s if a in specimen.axes else math.nan for a, s in shares]
        row |= {"effective_diffusivity": self._per_axis(), "tortuosity": self._per_axis()}
        if "scatter" in self.wanted:
            row["fraction_uncertainty"] = fraction.uncertainty(field).item()
            row["tortuosity_uncertainty"] = self._per_axis()

    def _solve(self, diffusivity: Tensor, axis: int) -> TransportSolution:
        specimen, options = self.specimen, self.options
        layer = properties.EffectiveDiffusivity(axis, specimen.spacing, options.sides, options.rtol)
        return layer.solve(diffusivity, specimen.mask)

    def effective_diffusivity(self, phase: Phase, axis: int) -> float:
        if phase in self.rows:
            return self.rows[phase]["effective_diffusivity"][axis]
        return self._solve(self.specimen.field(phase), axis).effective.item()

    def _transport(self, phase: Phase, axis: int) -> None:
        specimen, row = self.specimen, self.rows[phase]
        solution = self._solve(field := specimen.field(phase), axis)
        row["effective_diffusivity"][axis] = solution.effective.item()
        tau = tortuosity(solution.effective.new_tensor(row["fraction"]), solution.effective).item()
        row["tortuosity"][axis] = tau
        if "scatter" not in self.wanted or math.isinf(tau):
            return
        held = slab_of(field), slab_of(solution.concentration)
        partition = specimen.fields.partition
        parts = scatter.tortuosities_of_parts(*held, axis, specimen.spacing, partition)
        row["tortuosity_uncertainty"][axis] = tau * scatter.uncertainty_from_parts(parts)
        # The flux in the pores along the main axis, or failing that the first there is.
        is_main = self.for_report and axis == specimen.axis and phase == specimen.pores
        if is_main or (self.for_report and "flux" not in self.shown):
            size = solution.flux.square_().sum(1).sqrt_()[0]
            mean = solution.effective / (size.shape[axis] * specimen.spacing[axis])
            relative, solid = size.div_(mean / row["fraction"]).cpu(), field[0, 0].cpu() == 0
            caption = (
                f"The steady flux through {phase.name} along axis {axis}, against the mean of its "
                "component along that axis. Grey is the rest of the sample."
            )
            label = "|flux| / mean flux"
            self.shown["flux"] = Shown(relative.numpy(), solid.numpy(), label, caption)

    def _sizes(self, phase: Phase) -> None:
        specimen, row = self.specimen, self.rows[phase]
        field, spacing, mask = specimen.field(phase), specimen.spacing, specimen.mask
        each = [properties.ChordLengths(axis, spacing, mask) for axis in range(len(spacing))]
        thickness = properties.LocalThickness(spacing, mask)(field)[field > 0].cpu().numpy()
        row["mean_chord"] = [layer(field).item() for layer in each]
        row["mean_thickness"] = float(thickness.mean(dtype=float)) if thickness.size else math.nan
        row["euler_number"] = round(properties.EulerNumber()(field).item())
        if math.isfinite(row["mean_thickness"]):
            lengths, shares = properties.ChordLengths(None, spacing, mask).distribution(field)
            diameters, counts = np.unique(thickness, return_counts=True)
            self.distributions[phase.name] = {
                "chords": (lengths.cpu().numpy(), shares[0].cpu().numpy()),
                "thickness": (diameters, counts / thickness.size),
            }

    def _contacts(self) -> Iterator[Task]:
        labels, axis = self.specimen.labels, self.specimen.axis
        self._extras |= {"pairs": [], "area_unit": f"1/{self.length}"}
        for pair in combinations(labels, 2):
            yield f"area of {self.specimen.name(*pair)}", partial(self._area, pair)
        if len(labels) > _MOST_FOR_TRIPLES:
            warn_of_inaccuracy(
                f"Triple lines are left out beyond {_MOST_FOR_TRIPLES} labels. Measure those that "
                "you need with enn.TriplePhaseBoundary."
            )
        elif self.specimen.image.ndim > 1:
            self._extras |= {"triple_lines": [], "line_unit": f"1/{self.length}²", "axis": axis}
            for triple in combinations(labels, 3):
                yield "triple lines", partial(self._lines, triple)

    def _contact(self, kind: Any, phases: list[np.ndarray]) -> Tensor:
        specimen = self.specimen
        layer = kind(specimen.spacing, self.options.sides == "periodic", specimen.mask)
        return layer(specimen.tensor(np.stack(phases)))

    def _area(self, pair: tuple[float, ...]) -> None:
        phases = [self.specimen.voxels((label,)) for label in pair]
        area = self._contact(properties.InterfacialArea, phases)[0, 0, 1].item()
        self._extras["pairs"].append({"labels": list(pair), "area": area})

    def _lines(self, triple: tuple[float, ...]) -> None:
        phases = [self.specimen.voxels((label,)) for label in triple]
        total, active = self._contact(properties.TriplePhaseBoundary, phases).item(), math.nan
        if self._is_crossable():
            partition = self.specimen.fields.partition
            phases = [spanning(phase, self.specimen.axis, partition) for phase in phases]
            active = self._contact(properties.TriplePhaseBoundary, phases).item()
        self._extras["triple_lines"].append(
            {"labels": list(triple), "total": total, "active": active}
        )

    def _conduction(self, axis: int) -> None:
        effective = self._extras.setdefault("effective_conductivity", self._per_axis())
        effective[axis] = mixture.conductivity(self.specimen, axis)

    def _start_electrode(self) -> None:
        specimen = self.specimen
        if not self._is_crossable():
            raise ValueError(
                f"The sample's cross-section changes along axis {specimen.axis}, so it cannot be "
                "charged from there. Pass the `axis` of the core."
            )
        active = specimen.active and list(specimen.active.labels)
        self._extras |= {
            "axis": specimen.axis,
            "pores": list(specimen.pores.labels),
            "active": active,
        }

    def _electrode_tortuosity(self) -> None:
        specimen = self.specimen
        layer = properties.ElectrodeTortuosity(specimen.axis, specimen.spacing, self.options.rtol)
        self._extras["electrode_tortuosity"] = layer(specimen.electrode(), specimen.mask).item()

    def _impedance(self) -> None:
        specimen, rtol = self.specimen, self.options.rtol
        phases, mask = specimen.electrode(), specimen.mask
        if "impedance" not in self.asked:
            column, rtol = _column(specimen.image.shape, specimen.axis), _PREVIEW_RTOL
            if mask is None or mask[column].all():
                phases, mask = phases[column], None
        z = properties.Impedance(FREQUENCIES, specimen.axis, specimen.spacing, rtol)(phases, mask)
        self._extras["impedance"] = {
            "frequencies": FREQUENCIES,
            "real": z[0].real.tolist(),
            "imaginary": z[0].imag.tolist(),
            "shape": list(phases.shape[2:]),
            "rtol": rtol,
        }

    def _permeability(self, axis: int) -> None:
        extras, has_unit = self._extras, metres(self.specimen.fields.unit) is not None
        value, excess, shown = mechanics.permeability(self.specimen, axis)
        extras.setdefault("permeability", self._per_axis())[axis] = value
        extras.setdefault("permeability_excess", self._per_axis())[axis] = excess
        extras["permeability_unit"] = "m²" if has_unit else f"{self.length}²"
        extras["pores"] = list(self.specimen.pores.labels)
        self.shown["flow"] = self.shown.get("flow") or shown

    def _stiffness(self, solids: mechanics.Solids) -> None:
        result, self.shown["stress"] = mechanics.stiffness(self.specimen, solids)
        self._extras |= result

    def _assemble(self) -> None:
        specimen = self.specimen
        choice = self.options.choice
        if "scatter" in self.wanted:
            for row in self.rows.values():
                row["large_enough"] = _verdict([widest_interval(row)])
            self._extras["large_enough"] = _verdict(list(map(widest_interval, self.rows.values())))
        if specimen.is_chosen:
            self.result |= self.rows[specimen.phases[0]]
            self.result |= {"phase": choice.labels, "threshold": choice.threshold}
        else:
            named = [(phase.labels[0], row) for phase, row in self.rows.items()]
            rows = [{"label": n, "name": specimen.names.get(n)} | row for n, row in named]
            self.result["phases"] = rows
        self.result |= self._extras


def widest_interval(row: Result) -> float:
    """Of a phase's fraction and τ, relative to them. It is NaN if one is unknown."""
    pairs = zip(row["tortuosity_uncertainty"], row["tortuosity"], strict=True)
    widths = [half / tau for half, tau in pairs if math.isfinite(tau)]
    widths.append(row["fraction_uncertainty"] / row["fraction"] if row["fraction"] else math.nan)
    known = max((width for width in widths if not math.isnan(width)), default=0)
    return math.nan if known <= LARGE_ENOUGH and any(map(math.isnan, widths)) else known


def _verdict(widths: list[float]) -> bool | None:
    if any(width > LARGE_ENOUGH for width in widths):
        return False
    return None if any(map(math.isnan, widths)) else True


def _column(shape: tuple[int, ...], axis: int) -> tuple[slice, ...]:
    """The middle of `(batch, channels, *shape)`, from end to end of `axis`."""
    side = max(round((_PREVIEW_VOXELS / shape[axis]) ** (1 / max(len(shape) - 1, 1))), 32)
    cuts = [slice(max(n - side, 0) // 2, max(n - side, 0) // 2 + side) for n in shape]
    cuts[axis] = slice(None)
    return slice(None), slice(None), *cuts
