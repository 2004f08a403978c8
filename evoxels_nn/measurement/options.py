"""What is asked of a measurement. `measure` says what each option means.

Messages put the name of an option in backticks, by which the command knows to show its flag.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from evoxels_nn.fields import VoxelFields
from evoxels_nn.fields.choice import PhaseChoice
from evoxels_nn.inputs import check_choice

EXTRAS = ("electrode-tortuosity", "impedance", "sizes", "scatter", "stiffness", "permeability")
ABOUT_PORES = {"electrode-tortuosity", "impedance", "permeability"}
Label = float | str  # or its name
Numbers = Mapping[Label, float] | Sequence[float] | float  # by label, in their order, or for all
Mask = np.ndarray | Tensor | VoxelFields | str | Path


def choose(
    phase: Sequence[float] | None, threshold: float | None, pores: Sequence[Any] | None
) -> PhaseChoice:
    """With a threshold, the pores too may name its side."""
    return PhaseChoice(phase if threshold is None else phase or pores, threshold)


@dataclass(frozen=True)
class Options:
    choice: PhaseChoice = field(default_factory=PhaseChoice)
    axis: int = 0
    extras: Sequence[str] = ()
    names: Mapping[Label, str] | Sequence[str] | None = None
    pores: Sequence[Label] | None = None
    active: Sequence[Label] | None = None
    conductivity: Mapping[Label, float | Sequence[float]] | Numbers | None = None
    young: Numbers | None = None
    poisson: Numbers | None = None
    mask: Mask | None = None
    outside: Sequence[float] | None = None
    sides: str = "neumann"
    rtol: float = 1e-4
    device: str = "cpu"
    progress: bool = False
    interface_resistance: Mapping[tuple[Label, Label], float] | None = None

    @property
    def is_masked(self) -> bool:
        return self.mask is not None or bool(self.outside)

    def __post_init__(self) -> None:
        for extra in self.extras:
            check_choice("entry of extras", extra, EXTRAS)
        check_choice("sides", self.sides, ("neumann", "periodic"))
        is_periodic = self.sides == "periodic"
        has_threshold = self.choice.threshold is not None
        uses_labels = any(x is not None for x in (self.names, self.conductivity, self.active))
        has_moduli = self.young is not None or self.poisson is not None
        if self.pores and self.choice and self.pores is not self.choice.labels:
            raise ValueError("The chosen phase is taken for the pores. Leave out `pores`.")
        if has_threshold and uses_labels:
            raise ValueError(
                "`threshold` leaves no labels for `names`, `conductivity` or `active`. Use `phase`."
            )
        if self.interface_resistance is not None and self.conductivity is None:
            raise ValueError("`interface_resistance` lies between conductors. Add `conductivity`.")
        if is_periodic and self.is_masked:
            raise ValueError("A masked sample has no opposite sides to join. Leave out `sides`.")
        if has_moduli and "stiffness" not in self.extras:
            raise ValueError("`young` and `poisson` serve the stiffness. Add `extras='stiffness'`.")
        if is_periodic and "permeability" in self.extras:
            raise ValueError(
                "The permeability is measured between sides that slip. Leave out `sides`, or use "
                "enn.PermeabilityTensor for a periodic medium."
            )
        if not 0 < self.rtol < 1:
            raise ValueError("`rtol` must lie between 0 and 1. The default is 1e-4.")
