"""Effective transport properties."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from evoxels_nn.backend import conduction, hooks
from evoxels_nn.backend.buffers import BufferPool, temporary
from evoxels_nn.backend.compilation import Compiled, Compiler, as_compiled
from evoxels_nn.grid import Grid
from evoxels_nn.grid.boundaries import CLOSED, Wall, Walls
from evoxels_nn.inputs import (
    Spacing,
    as_count,
    as_spacing,
    as_state,
    check_choice,
    check_range,
    per_axis,
    solver_mode,
)
from evoxels_nn.properties.conduction import Conduction, NativeConduction
from evoxels_nn.properties.connectivity import INLET, OUTLET, contacts, winding
from evoxels_nn.properties.solution import Solution
from evoxels_nn.properties.solver import iterate, minimise

_TYPICAL_WORK = 10  # of one solve, in time steps for each of the functions that compile


class _Functions(NamedTuple):
    """What a solve calls, each compiled or not. All take the problem first."""

    iterate: Callable[..., Any]
    imbalance: Callable[..., Any]
    dissipation_matrix: Callable[..., Any]
    sensitivity: Callable[..., Any]


class _Effective(torch.autograd.Function):
    """The effective tensor, given the solution: no iteration is stored for the backward pass."""

    @staticmethod
    def forward(
        ctx: Any,
        diffusivity: Tensor,
        scale: Tensor,
        problem: Conduction,
        w: Tensor,
        run: _Functions,
    ) -> Tensor:
        ctx.save_for_backward(diffusivity, w, problem.diffusivity)
        ctx.grid, ctx.kind, ctx.sensitivity = problem.grid, type(problem), run.sensitivity
        return (run.dissipation_matrix(problem, w) * scale.view(-1, 1, 1)).to(w.dtype)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        given = ctx.saved_tensors
        with torch.no_grad():
            diffusivity, w, carrying = (saved.detach() for saved in given)
            per_voxel = (weights / w[0, 0].numel()).contiguous()
            slope = ctx.sensitivity(ctx.kind(ctx.grid, carrying), w, per_voxel, diffusivity)
        return _Final.apply(slope, given[0], weights), None, None, None, None


class _Final(torch.autograd.Function):
    """Refuses a second derivative, which `once_differentiable` can silently take for zero."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise RuntimeError(
            "Transport layers have first derivatives only. Detach their gradient, or take finite "
            "differences of it in float64 with a small rtol."
        )


class _Transport(nn.Module):
    def __init__(
        self,
        spacing: Spacing,
        rtol: float,
        warm_start: bool,
        max_iterations: int,
        compiled: Compiled,
    ) -> None:
        super().__init__()
        if not 0 < rtol < 1:
            raise ValueError(f"rtol must lie between 0 and 1, got {rtol}. The default is 1e-4.")
        self.spacing, self.rtol, self.warm_start = as_spacing(spacing), rtol, warm_start
        self.max_iterations = as_count("max_iterations", max_iterations)
        self.compiled = as_compiled(compiled)
        self._previous: Tensor | None = None

    def _checked(self, diffusivity: Tensor) -> Tensor:
        diffusivity = as_state(diffusivity, type(self).__name__, 1)
        check_range("The local diffusivity", diffusivity, "non-negative")
        return diffusivity

    def _solve(
        self,
        diffusivity: Tensor,
        carries: np.ndarray,
        spacing: tuple[float, ...],
        walls: tuple[Walls, ...],
    ) -> Solution:
        """Solve one problem per channel of `carries`, which marks the clusters that conduct."""
        with torch.no_grad():
            scaled = diffusivity * torch.from_numpy(carries).to(diffusivity.device)
            scale = scaled.amax(tuple(range(1, scaled.ndim)), keepdim=True)
            scaled /= torch.where(scale > 0, scale, 1.0)
            grid = Grid.like(scaled, tuple(h / min(spacing) for h in spacing), walls)
            is_native = self.compiled is not True and conduction.supports(scaled)
            kind = NativeConduction if is_native else Conduction
            problem, w = kind(grid, scaled), self._first_guess(scaled)
            mode = False if is_native else self.compiled
            compiler = Compiler(mode, w, (grid.bases, grid.spacing), _TYPICAL_WORK)
            step = NativeConduction.iterate if is_native and grid.spectra.is_native else iterate
            functions = step, kind.imbalance, kind.dissipation_matrix, kind.sensitivity
            run = _Functions(*map(compiler.choose, functions))
            stores = run.iterate is iterate and not is_native
            with BufferPool().in_use(), problem.storing() if stores else nullcontext():
                outcome = minimise(problem, w, self.rtol, self.max_iterations, *run[:2])
        self._previous = w if self.warm_start else None
        tensor = _Effective.apply(diffusivity, scale, problem, w, run)
        return Solution(tensor, outcome, problem, w, scale, min(spacing))

    def forget(self) -> None:
        """Drop the solution that `warm_start` keeps."""
        self._previous = None

    def _first_guess(self, like: Tensor) -> Tensor:
        if self._previous is not None and self._previous.shape == like.shape:
            return temporary(like, like.shape).copy_(self._previous)
        return temporary(like, like.shape).zero_()

    def extra_repr(self) -> str:
        names = [name for name in ("axis", "spacing", "sides", "rtol") if hasattr(self, name)]
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)


class EffectiveDiffusivity(_Transport):
    """D_eff = flux × length / Δc, from ∇·(D∇c) = 0 with c = 1 and 0 on the two ends of `axis`.

    The input is the local D ≥ 0, `(batch, 1, *space)`: a mask, a value per phase or a soft density.
    The output is `(batch,)`, and exactly 0 where no path joins the ends. Its gradient comes from
    the solution alone, and has an error of about √rtol.

    Args:
        axis: the space axis of the transport.
        spacing: the voxel size; only its ratios matter.
        sides: "neumann" closes the other walls, "periodic" joins them.
        rtol: the relative error allowed in each sample's result.
        warm_start: start from the last call's solution, which pays in optimisation loops.
        max_iterations: raise `ConvergenceError` after this many.
        compiled: as for `IMEX`. On the CPU, only `True` compiles: its own kernels are faster.

    >>> layers = torch.tensor([1.0, 1.0, 3.0, 3.0]).view(1, 1, 4, 1).expand(1, 1, 4, 4)
    >>> enn.EffectiveDiffusivity(axis=0)(layers), enn.EffectiveDiffusivity(axis=1)(layers)
    (tensor([1.5000]), tensor([2.]))
    """

    def __init__(
        self,
        axis: int = 0,
        spacing: Spacing = 1.0,
        sides: str = "neumann",
        rtol: float = 1e-4,
        warm_start: bool = False,
        max_iterations: int = 10_000,
        compiled: Compiled = "auto",
    ) -> None:
        super().__init__(spacing, rtol, warm_start, max_iterations, compiled)
        check_choice("sides", sides, ("neumann", "periodic"))
        self.axis, self.sides = as_count("axis", axis, least=-3), sides

    def forward(self, diffusivity: Tensor) -> Tensor:
        return self.solve(diffusivity).effective

    @hooks.outside_graphs
    def solve(self, diffusivity: Tensor) -> Solution:
        """D_eff together with the concentration, the flux and the iteration count."""
        with solver_mode(diffusivity := self._checked(diffusivity)):
            ndim, periodic = diffusivity.ndim - 2, self.sides == "periodic"
            if not -ndim <= self.axis < ndim:
                raise ValueError(
                    f"axis={self.axis}, but the input has {ndim} space axes. "
                    f"Choose from 0 to {ndim - 1}."
                )
            # With the transport axis first, all axes of a cube share one compiled solver.
            axis, spacing = self.axis % ndim, list(per_axis(self.spacing, ndim))
            spacing.insert(0, spacing.pop(axis))
            turned = diffusivity.movedim(2 + axis, 2).contiguous()
            reached = np.empty(turned.shape, np.uint8)
            for index, mask in enumerate((turned[:, 0] > 0).cpu().numpy()):
                reached[index, 0] = contacts(mask, periodic)
            walls = ((Wall("face"), Wall("face")), *[None if periodic else CLOSED] * (ndim - 1))
            solution = self._solve(turned, reached == INLET | OUTLET, tuple(spacing), walls)
            return solution.between_ends(axis, torch.from_numpy(reached))


class Tortuosity(EffectiveDiffusivity):
    """The tortuosity factor τ = mean(D) / D_eff, `(batch,)`; see `EffectiveDiffusivity`.

    A blocked sample has τ = inf and no gradient.

    >>> channel = torch.tensor([0.0, 1.0, 0.0]).expand(1, 1, 5, 3)
    >>> enn.Tortuosity(axis=0)(channel), enn.Tortuosity(axis=1)(channel)
    (tensor([1.]), tensor([inf]))
    """

    def forward(self, diffusivity: Tensor) -> Tensor:
        effective = super().forward(diffusivity)
        return tortuosity(diffusivity.to(effective.dtype).flatten(1).mean(1), effective)


def tortuosity(mean: Tensor, effective: Tensor) -> Tensor:
    blocked = effective == 0
    return torch.where(blocked, torch.inf, mean / torch.where(blocked, 1.0, effective))


class EffectiveTensor(_Transport):
    """The effective diffusivity tensor of a periodic medium, Kᵢⱼ = ⟨D ∇uᵢ·∇uⱼ⟩.

    uᵢ is the steady field with a unit mean slope along axis i. The input is the local D ≥ 0,
    `(batch, 1, *space)`, and the output is `(batch, n, n)` for n space axes. `rtol` bounds the
    error of Kᵢⱼ relative to √(KᵢᵢKⱼⱼ). The arguments are those of `EffectiveDiffusivity`.

    >>> layers = torch.tensor([1.0, 3.0]).view(1, 1, 2, 1)
    >>> enn.EffectiveTensor()(layers)
    tensor([[[1.5000, 0.0000],
             [0.0000, 2.0000]]])
    """

    def __init__(
        self,
        spacing: Spacing = 1.0,
        rtol: float = 1e-4,
        warm_start: bool = False,
        max_iterations: int = 10_000,
        compiled: Compiled = "auto",
    ) -> None:
        super().__init__(spacing, rtol, warm_start, max_iterations, compiled)

    def forward(self, diffusivity: Tensor) -> Tensor:
        return self.solve(diffusivity).effective

    @hooks.outside_graphs
    def solve(self, diffusivity: Tensor) -> Solution:
        """The tensor together with the concentrations, the fluxes and the iteration counts."""
        with solver_mode(diffusivity := self._checked(diffusivity)):
            batch, _, *space = diffusivity.shape
            carries = np.empty((batch, len(space), *space), bool)
            for index, mask in enumerate((diffusivity[:, 0] > 0).cpu().numpy()):
                carries[index] = winding(mask)
            spacing = per_axis(self.spacing, len(space))
            return self._solve(diffusivity, carries, spacing, (None,) * len(space))
