"""The laws of an equation that can be drawn as curves, and how a fit's unknowns move them."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.laws import Law
from evoxels_nn.training.fitting.unknowns import Unknown


def curves_of(pde: torch.nn.Module) -> dict[str, Callable[[Tensor], Tensor]]:
    """Each law that has a curve. Of a free energy, only the slope acts."""
    laws: dict[str, Any] = dict(pde.named_children())
    shown = {name: law for name, law in laws.items() if isinstance(law, Law) and _has_curve(law)}
    return {name: law.derivative if name == "free_energy" else law for name, law in shown.items()}


@torch.no_grad()
def moves_of_laws(pde: torch.nn.Module, unknown: Unknown) -> dict[str, Tensor]:
    """What 100% of `unknown` adds to each weight of a law, by its name in `pde`."""
    of_laws = {id(weight) for name in curves_of(pde) for weight in getattr(pde, name).parameters()}
    weights = {name: weight for name, weight in pde.named_parameters() if id(weight) in of_laws}
    return dict(zip(weights, unknown.direction(list(weights.values())), strict=True))


def weight_of(law: torch.nn.Module) -> Tensor:
    return next(law.parameters(), torch.empty(0, device="cpu"))


@torch.no_grad()
def _has_curve(law: Law) -> bool:
    """A law that sees neighbours, or needs the time, has none."""
    with suppress(RuntimeError, IndexError, ValueError, TypeError):
        return law(weight_of(law).new_full([7], 0.5)).shape == (7,)
    return False
