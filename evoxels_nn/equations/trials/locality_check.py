"""Refuses a user's equation or law that would be wrong on the slabs of a split volume."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend.captured import CapturedState, Snapshot
from evoxels_nn.backend.memo import remembered
from evoxels_nn.distributed.slabs import TrialSlab
from evoxels_nn.distributed.split_call import is_field
from evoxels_nn.equations.definition import Definition
from evoxels_nn.equations.system import System
from evoxels_nn.laws.base import is_pointwise

Bind = Callable[[Tensor, Mapping[str, Any], TrialSlab], System]
_REMEDY = (
    "A rank holds only its slab, and the grid alone knows of the others. Write it with the grid's "
    "operators, such as laplacian, mean, peak and coordinates, and noise with thermal_noise."
)


def check_is_local(
    pde: Definition, bind: Bind, u: Tensor, overrides: Mapping[str, Any], slabs: Any
) -> None:
    given = {name: getattr(pde, name) for name in pde.coefficient_names} | dict(overrides)
    candidates = [*given.values(), *(wall.law for pair in pde.bc.walls(u) for wall in pair or ())]
    laws = [law for law in candidates if callable(law) and not is_pointwise(law)]
    if pde._is_built_in and not laws:
        return
    arguments = dict(overrides)
    around = CapturedState(u.device, pde, arguments)
    names = tuple((id(law), getattr(law, "__code__", type(law))) for law in laws)
    key: Any = "is local", names, tuple(overrides), u.shape[1:], around.switches()
    if offence := remembered(pde, key, partial(find_offence, bind, u, arguments, slabs, around)):
        raise ValueError(
            f"{type(pde).__name__} cannot work on a split volume, since it or one of its laws "
            f"{offence}. {_REMEDY}"
        )


def find_offence(
    bind: Bind, u: Tensor, overrides: dict[str, Any], slabs: Any, around: CapturedState
) -> str | None:
    from evoxels_nn.backend import locality  # its hook loads the compiler

    held = slabs.held(slabs.shape)
    thinned: dict[int, dict[int, Tensor]] = {}

    def resized(x: Tensor, thickness: int) -> Tensor:
        planes = torch.arange(thickness, device=x.device) % held[0]
        return x.detach().index_select(-len(held), planes)

    def run(thickness: int) -> None:
        stand_ins = thinned[thickness]
        with around.replacing(lambda x: stand_ins.get(id(x), x)):
            _run_hooks(bind, stand_ins[id(u)], overrides, TrialSlab(slabs, thickness))

    try:
        with torch.no_grad(), Snapshot(around).restored():
            fields = [x for x in (u, *around.tensors()) if is_field(x, held)]
            for thickness in locality.THICKNESSES:
                thinned[thickness] = {id(x): resized(x, thickness) for x in fields}
            return locality.offence(run)
    except Exception as error:
        error.add_note(f"This was a trial on a thin slab of the split volume. {_REMEDY}")
        raise


def _run_hooks(bind: Bind, state: Tensor, overrides: dict[str, Any], slab: TrialSlab) -> None:
    system = bind(state, overrides, slab)
    u, t = system.evolving(state), state.new_zeros(())
    system.rhs(u, t)
    with suppress(RuntimeError):  # not every stepper needs these, so they may be missing
        system.symbol(u, t)
        system.spectral_radius(u, t)
    if system.is_thermal:
        system.thermal_noise(u, t)
