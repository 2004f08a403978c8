"""Runs the measures that the options ask for. The result is what `--json` prints."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from torch import Tensor
from tqdm.auto import tqdm

from evoxels_nn import properties
from evoxels_nn.cli.terminal import shows_progress
from evoxels_nn.errors import AccuracyWarning
from evoxels_nn.fields.split import slab_of
from evoxels_nn.fields.units import metres
from evoxels_nn.measurement import mechanics
from evoxels_nn.measurement.mechanics import Shown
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


class Survey:
    """`result` fills up as `run` goes. For a report it also keeps `shown` and `distributions`."""

    def __init__(self, path: str, specimen: Specimen) -> None:
        self.specimen, self.options, fields = specimen, specimen.options, specimen.fields
        self.asked = set(getattr(self.options, "with") or ())
        self.wanted = self.asked | (set() if specimen.is_chosen else {"scatter"})
        self.shown: dict[str, Shown | None] = {}
        self.solids = mechanics.Solids(specimen) if "stiffness" in self.asked else None
        self.distributions: dict[str, dict[str, tuple[np.ndarray, np.ndarray]]] = {}
        self.length = fields.unit or (
            "voxel" if set(fields.spacing) == {1.0} else "(unit of spacing)"
        )
        self.rows: dict[Phase, Result] = {phase: {} for phase in specimen.phases}
        self.result: Result = {
            "file": path,
            "shape": list(fields.shape),
            "spacing": list(fields.spacing),
            "unit": fields.unit,
        }
        self._extras: Result = {"axes": fields.axes}
        if self.options.report:
            self.wanted |= {"scatter", "sizes"}
            self.wanted |= {"electrode-tortuosity", "impedance"} if self._is_crossable() else set()

    def _is_crossable(self) -> bool:
        return self.specimen.axis in self.specimen.axes

    def run(self) -> Result:
        tasks, is_long = list(self._tasks()), self.specimen.image.size >= _LONG_RUN
        layout = "{desc}: {n_fmt}/{total_fmt} |{bar:20}| {elapsed}"
        with tqdm(
            total=len(tasks),
            delay=0 if is_long else 3,
            leave=False,
            bar_format=layout,
            disable=not shows_progress(),
        ) as bar:
            for description, task in tasks:
                bar.set_description_str(description, refresh=is_long)
                task()
                bar.update()
        return self._assemble()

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
            yield f"shape of {phase.name}", partial(self._shape, phase)
            for axis in specimen.axes:
                yield f"τ of {phase.name}, axis {axis}", partial(self._transport, phase, axis)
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
        if self.options.report and (
            "flux" not in self.shown or (axis == specimen.axis and phase == specimen.pores)
        ):
            size = solution.flux.square_().sum(1).sqrt_()[0]
            mean = solution.effective / (size.shape[axis] * specimen.spacing[axis])
            relative, solid = size.div_(mean / row["fraction"]).cpu(), field[0, 0].cpu() == 0
            caption = (
                f"The steady flux through {phase.name} along axis {axis}, against the mean of its "
                "component along that axis. Grey is the rest of the sample."
            )
            self.shown["flux"] = Shown(
                relative.numpy(), solid.numpy(), "|flux| / mean flux", caption
            )

    def _sizes(self, phase: Phase) -> None:
        specimen, row = self.specimen, self.rows[phase]
        field, spacing, mask = specimen.field(phase), specimen.spacing, specimen.mask
        each = [properties.ChordLengths(axis, spacing, mask) for axis in range(len(spacing))]
        thickness = properties.LocalThickness(spacing, mask)(field)[field > 0].cpu().numpy()
        row["mean_chord"] = [layer(field).item() for layer in each]
        row["mean_thickness"] = float(thickness.mean(dtype=float)) if thickness.size else math.nan
        row["euler_number"] = round(properties.EulerNumber()(field).item())
        if self.options.report and math.isfinite(row["mean_thickness"]):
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
            warnings.warn(
                f"Triple lines are left out beyond {_MOST_FOR_TRIPLES} labels. Measure those that "
                "you need with enn.TriplePhaseBoundary.",
                AccuracyWarning,
                stacklevel=2,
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
            phases = [
                spanning(phase, self.specimen.axis, self.specimen.fields.partition)
                for phase in phases
            ]
            active = self._contact(properties.TriplePhaseBoundary, phases).item()
        self._extras["triple_lines"].append(
            {"labels": list(triple), "total": total, "active": active}
        )

    def _conduction(self, axis: int) -> None:
        specimen = self.specimen
        local = np.zeros(specimen.image.shape, np.float32)
        for label, value in specimen.conductivity.items():
            local[specimen.voxels((label,))] = value
        effective = self._extras.setdefault("effective_conductivity", self._per_axis())
        effective[axis] = self._solve(specimen.tensor(local), axis).effective.item()

    def _start_electrode(self) -> None:
        specimen = self.specimen
        if not self._is_crossable():
            raise ValueError(
                f"The sample's cross-section changes along axis {specimen.axis}, so it cannot be "
                "charged from there. Pass the --axis of the core."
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
        z = properties.Impedance(FREQUENCIES, specimen.axis, specimen.spacing, rtol)(phases, mask)[
            0
        ]
        self._extras["impedance"] = {
            "frequencies": FREQUENCIES,
            "real": z.real.tolist(),
            "imaginary": z.imag.tolist(),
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

    def _assemble(self) -> Result:
        specimen, options = self.specimen, self.options
        if "scatter" in self.wanted:
            for row in self.rows.values():
                row["large_enough"] = _verdict([widest_interval(row)])
            self._extras["large_enough"] = _verdict(list(map(widest_interval, self.rows.values())))
        if specimen.is_chosen:
            self.result |= self.rows[specimen.phases[0]]
            self.result |= {"phase": options.phase, "threshold": options.threshold}
        else:
            named = [(phase.labels[0], row) for phase, row in self.rows.items()]
            self.result["phases"] = [
                {"label": n, "name": specimen.names.get(n)} | row for n, row in named
            ]
        self.result |= self._extras
        return self.result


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
