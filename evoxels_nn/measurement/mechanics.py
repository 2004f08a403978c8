"""The stiffness and the permeability of a specimen, in physical units."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from evoxels_nn import properties
from evoxels_nn.errors import warn_of_assumption
from evoxels_nn.fields.units import metres
from evoxels_nn.measurement.options import ABOUT_PORES, Numbers
from evoxels_nn.measurement.specimen import Specimen
from evoxels_nn.properties.elasticity import materials

Result = dict[str, Any]
_POISSON = 0.3


class Shown(NamedTuple):
    """A field for the report, against its mean."""

    values: np.ndarray
    absent: np.ndarray  # where it has no meaning
    label: str
    caption: str
    rest: str = "solid"  # what is there instead


class Material(NamedTuple):
    name: str
    labels: tuple[float, ...] | None  # None stands for the chosen phase, or for all the rest
    young: float
    poisson: float


class Solids:
    """The phases that bear load. Their moduli are checked at once, before anything is solved."""

    def __init__(self, specimen: Specimen) -> None:
        self._specimen = specimen
        options = specimen.options
        if specimen.mask is not None or specimen.image.ndim < 2:
            raise ValueError(
                "Stiffness needs a 2D or 3D sample that fills its box. Take a box from within it "
                "with `crop`, in place of `mask` or `outside`."
            )
        self._is_rest = bool(options.pores or ABOUT_PORES & {*options.extras})
        young = self._table(options.young, "young")
        poisson = self._table(options.poisson, "poisson")
        if isinstance(young, dict) or isinstance(poisson, dict):
            labels = self._labels()
            if isinstance(young, dict):
                labels = [label for label, modulus in young.items() if modulus]
            if isinstance(poisson, dict) and (lacking := sorted(set(labels) - set(poisson))):
                raise ValueError(
                    f"`poisson` leaves out {specimen.name(*lacking)}. Give each solid one."
                )
            parts: list[tuple[str, Any, Any]] = [(specimen.name(n), (n,), n) for n in labels]
        else:
            parts = [(self._name(), None, None)]
        self._check_roles({label for _, own, _ in parts for label in own or ()})
        self.materials = [
            Material(name, own, _pick(young, key, 1.0), _pick(poisson, key, _POISSON))
            for name, own, key in parts
        ]
        if not any(material.young for material in self.materials):
            raise ValueError("`young` leaves no solid. Give at least one label a modulus above 0.")
        pairs = [material[2:] for material in self.materials]
        moduli = torch.tensor(pairs, dtype=torch.float64, device="cpu")
        materials.check_isotropic(*moduli.T)
        if young is None and not specimen.is_chosen and len(self._labels()) > 1:
            warn_of_assumption(
                "All solids are taken to be equally stiff. If not, pass `young={LABEL: GPA}`."
            )

    def _table(self, given: Numbers | None, option: str) -> dict[float, float] | float | None:
        if given is None:
            return None
        if not isinstance(given, Mapping) and np.size(given) == 1:
            return float(np.asarray(given).item())
        if self._specimen.options.choice.threshold is not None:
            raise ValueError(f"`threshold` leaves one solid. Give `{option}` one number.")
        return {n: float(x) for n, x in self._specimen.per_label(given, option).items()}

    def _check_roles(self, solids: set[float]) -> None:
        specimen = self._specimen
        if self._is_chosen_solid() and (others := solids - set(specimen.pores.labels)):
            raise ValueError(
                f"`young` names {specimen.name(*sorted(others))}, which is not in the chosen "
                "phase. Leave out `phase`."
            )
        if self._is_rest and (both := solids & set(specimen.pores.labels)):
            raise ValueError(
                f"That makes {specimen.name(*sorted(both))} both pore and solid. Check `young`, "
                "and `pores` or `phase`."
            )

    def _is_chosen_solid(self) -> bool:
        return self._specimen.is_chosen and not self._is_rest

    def _labels(self) -> list[float]:
        labels, named = self._specimen.labels, self._specimen.pores.labels
        return [n for n in labels if (n in named) == self._is_chosen_solid()]

    def _name(self) -> str:
        named = self._specimen.pores.name
        return named if self._is_chosen_solid() else f"all but {named}"

    def weights(self) -> Tensor:
        specimen = self._specimen
        if self.materials[0].labels is None:
            named = specimen.field(specimen.pores)
            return named if self._is_chosen_solid() else 1 - named
        each = [specimen.voxels(material.labels or ()) for material in self.materials]
        return specimen.tensor(np.stack(each))


def _pick(table: dict[float, float] | float | None, label: float, default: float) -> float:
    return table[label] if isinstance(table, dict) else default if table is None else table


def stiffness(specimen: Specimen, solids: Solids) -> tuple[Result, Shown | None]:
    options, weights = specimen.options, solids.weights()
    young = [material.young for material in solids.materials]
    poisson = [material.poisson for material in solids.materials]
    sides = "periodic" if options.sides == "periodic" else "mirror"
    layer = properties.EffectiveStiffness(young, poisson, specimen.spacing, sides, options.rtol)
    solution = layer.solve(weights)
    result: Result = {
        "stiffness": solution.effective[0].tolist(),
        "young_modulus": solution.young[0].tolist(),
        "shear_modulus": solution.shear[0].tolist(),
        "bulk_modulus": solution.bulk.item(),
        "poisson_ratio": solution.poisson[0].tolist(),
        "stiffness_unit": "GPa" if options.young is not None else "the solid's Young's modulus",
    }
    axis = specimen.axis
    if not (mean := result["stiffness"][axis][axis]):
        return result, None
    stress = solution.stress_under(axis)[0, axis].div(mean).cpu().numpy()
    caption = (
        f"The normal stress along axis {axis} when the sample is strained along it alone, against "
        "the applied stress."
    )
    void = weights[0].sum(0).eq(0).cpu().numpy()
    return result, Shown(stress, void, "stress / applied stress", caption, "void")


def permeability(specimen: Specimen, axis: int) -> tuple[float, float, Shown | None]:
    """K in m² if the unit is known, and the share by which narrow pores may have raised it."""
    options, pores = specimen.options, specimen.field(specimen.pores)
    layer = properties.Permeability(axis, specimen.spacing, rtol=options.rtol)
    solution, shown = layer.solve(pores, specimen.mask), None
    value = solution.effective.item()
    if axis == specimen.axis and 0 < value < math.inf:
        velocity, name = solution.velocity[0], specimen.pores.name
        mean = velocity[axis].sum() / pores.sum()
        caption = (
            f"The speed of a slow flow through {name} along axis {axis}, against the mean of its "
            "component along that axis. Grey is the rest of the sample."
        )
        speed = velocity.square_().sum(0).sqrt_().div_(mean).cpu().numpy()
        shown = Shown(speed, pores[0, 0].eq(0).cpu().numpy(), "speed / mean speed", caption)
    return value * (metres(specimen.fields.unit) or 1) ** 2, solution.excess.item(), shown
