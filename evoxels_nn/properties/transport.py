"""Effective transport properties."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.buffers import BufferPool, temporary
from evoxels_nn.backend.compile.compilation import Compiled, Compiler
from evoxels_nn.backend.kernels import conduction
from evoxels_nn.backend.precision import solver_mode
from evoxels_nn.distributed.partition import WHOLE, Partition
from evoxels_nn.distributed.split_call import SplitCall
from evoxels_nn.grid import Grid
from evoxels_nn.grid.boundaries import CLOSED, Wall, Walls
from evoxels_nn.inputs import (
    Spacing,
    as_axis,
    as_count,
    as_state,
    check_choice,
    check_range,
    is_split,
    per_axis,
)
from evoxels_nn.properties.conduction import Conduction, NativeConduction
from evoxels_nn.properties.connectivity import INLET, OUTLET, contacts, winding
from evoxels_nn.properties.iterative import Iterative
from evoxels_nn.properties.sample import check_prism, filled, per_sample, within
from evoxels_nn.properties.transport_solution import TransportSolution
from evoxels_nn.solvers import implicit
from evoxels_nn.solvers.cg import TYPICAL_WORK, Outcome, RoundingError, iterate, minimise


class _Functions(NamedTuple):
    """What a solve calls, each compiled or not. All take the problem first."""

    iterate: Callable[..., Any]
    imbalance: Callable[..., Any]
    dissipation_matrix: Callable[..., Any]
    sensitivity: Callable[..., Any]


class _Job:
    """The solves of one call, one per channel. `spacing` is in the order of the solver's axes."""

    grid: Grid

    def __init__(
        self,
        layer: "_Transport",
        spacing: tuple[float, ...],
        walls: tuple[Walls, ...],
        partition: Partition,
        along: int,
    ) -> None:
        self._layer, self._walls, self._partition, self._along = layer, walls, partition, along
        self._spacing = tuple(h / min(spacing) for h in spacing)

    def solve(self, diffusivity: Tensor) -> implicit.Solved:
        check_range("The local diffusivity", diffusivity, "non-negative")
        masks = (diffusivity[:, 0] > 0).cpu().numpy()
        carries, reached = self._layer._clusters(masks, self._along, self._partition)
        scaled = diffusivity * torch.from_numpy(carries).to(diffusivity.device)
        scale = self._partition.max(scaled.amax(tuple(range(1, scaled.ndim)), keepdim=True))
        scaled /= torch.where(scale > 0, scale, 1.0)
        problem, self._run = self._prepare(scaled)
        self.grid, self._kind = problem.grid, type(problem)
        w = self._layer._first_guess(scaled)
        try:
            matrix, outcome = self._minimise(problem, self._run, w)
        except RoundingError:
            precise = w.double().nan_to_num_(0, 0, 0)
            matrix, outcome = self._minimise(*self._prepare(scaled.double()), precise)
            w.copy_(precise)
        self._layer._previous = w.detach() if self._layer.warm_start else None
        effective = (matrix * scale.view(-1, 1, 1)).to(w.dtype)
        notes = reached, outcome.iterations.max(1), outcome.error.max(1)
        return implicit.Solved(effective, w, scaled, scale, *map(torch.from_numpy, notes))

    def _prepare(self, scaled: Tensor) -> tuple[Conduction, _Functions]:
        partition, compiled = self._partition, self._layer.compiled
        grid = Grid.like(scaled, self._spacing, self._walls, partition)
        is_native = compiled is not True and not partition.is_split and conduction.supports(scaled)
        kind = NativeConduction if is_native else Conduction
        mode = False if is_native else compiled
        variant = (grid.bases, grid.spacing, *partition.key())
        agree = partition.agree if partition.is_split else None
        compiler = Compiler(mode, scaled, variant, TYPICAL_WORK, agree)
        step = NativeConduction.iterate if is_native and grid.spectra.is_native else iterate
        functions = step, kind.imbalance, kind.dissipation_matrix, kind.sensitivity
        return kind(grid, scaled, self._along), _Functions(*map(compiler.choose, functions))

    def _minimise(self, problem: Conduction, run: _Functions, w: Tensor) -> tuple[Tensor, Outcome]:
        stores = run.iterate is iterate and not isinstance(problem, NativeConduction)
        with BufferPool().in_use(), problem.storing() if stores else nullcontext():
            outcome = minimise(problem, w, self._layer.rtol, self._layer.max_iterations, *run[:2])
        return run.dissipation_matrix(problem, w), outcome

    def sensitivity(self, weights: Tensor, w: Tensor, carrying: Tensor, given: Tensor) -> Tensor:
        per_voxel = (self._partition.sum(weights) / math.prod(self.grid.shape)).contiguous()
        problem = self._kind(self.grid, carrying, self._along)
        return self._run.sensitivity(problem, w, per_voxel, given)


class _Transport(Iterative):
    def _solve(
        self,
        diffusivity: Tensor,
        spacing: tuple[float, ...],
        walls: tuple[Walls, ...],
        partition: Partition,
        along: int = 0,
    ) -> TransportSolution:
        job = _Job(self, spacing, walls, partition, along)
        return TransportSolution(implicit.solve(job, diffusivity), job.grid, min(spacing), along)

    def _solution(
        self, diffusivity: Tensor, mask: Tensor | None, partition: Partition
    ) -> TransportSolution:
        raise NotImplementedError

    def _solution_by_slabs(self, diffusivity: Tensor, mask: Tensor | None) -> TransportSolution:
        if not is_split(diffusivity):
            return self._solution(diffusivity, mask, WHOLE)
        call = SplitCall(self, diffusivity, self._mask_like(diffusivity, mask), deep=False)
        with call.entered() as (slab, mask):
            return self._solution(slab, mask, call.partition).of_split(call)

    def _clusters(
        self, masks: np.ndarray, along: int, partition: Partition
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which voxels conduct in each channel's problem, and which ends they are joined to."""
        raise NotImplementedError

    def _first_guess(self, like: Tensor) -> Tensor:
        guess, kept = temporary(like, like.shape), self._kept(like)
        return guess.zero_() if kept is None else guess.copy_(kept)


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
        mask: nonzero inside a sample that does not fill its box, and also an argument of a call.
            The result is per cross-section of the sample, which must not change along `axis`.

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
        mask: Tensor | None = None,
    ) -> None:
        super().__init__(spacing, rtol, warm_start, max_iterations, compiled, mask)
        check_choice("sides", sides, ("neumann", "periodic"))
        self.axis, self.sides = as_count("axis", axis, least=-3), sides

    def forward(self, diffusivity: Tensor, mask: Tensor | None = None) -> Tensor:
        return self.solve(diffusivity, mask).effective

    @hooks.outside_graphs
    def solve(self, diffusivity: Tensor, mask: Tensor | None = None) -> TransportSolution:
        """D_eff together with the concentration, the flux and the iteration count."""
        return self._solution_by_slabs(diffusivity, mask)

    def _solution(
        self, diffusivity: Tensor, mask: Tensor | None, partition: Partition
    ) -> TransportSolution:
        with solver_mode(diffusivity := as_state(diffusivity, type(self).__name__, 1)):
            ndim, periodic = diffusivity.ndim - 2, self.sides == "periodic"
            axis = as_axis(self.axis, ndim)
            check_prism(inside := self._inside(diffusivity, mask, partition), axis, partition)
            first, along = (0, axis) if partition.is_split else (axis, 0)
            turned, spacing = self._axis_first(within(diffusivity, inside), first)
            walls = [None if periodic else CLOSED] * ndim
            walls[along] = Wall("face"), Wall("face")
            solution = self._solve(turned.contiguous(), spacing, tuple(walls), partition, along)
            return solution.between_ends(first).per_sample(filled(inside, partition))

    def _clusters(
        self, masks: np.ndarray, along: int, partition: Partition
    ) -> tuple[np.ndarray, np.ndarray]:
        reached = np.empty(masks.shape, np.uint8)[:, None]
        for index, mask in enumerate(masks):
            reached[index, 0] = contacts(mask, self.sides == "periodic", along, partition)
        return reached == INLET | OUTLET, reached


class Tortuosity(EffectiveDiffusivity):
    """The tortuosity factor τ = mean(D) / D_eff, `(batch,)`; see `EffectiveDiffusivity`.

    A blocked sample has τ = inf and no gradient.

    >>> channel = torch.tensor([0.0, 1.0, 0.0]).expand(1, 1, 5, 3)
    >>> enn.Tortuosity(axis=0)(channel), enn.Tortuosity(axis=1)(channel)
    (tensor([1.]), tensor([inf]))
    """

    def forward(self, diffusivity: Tensor, mask: Tensor | None = None) -> Tensor:
        effective = super().forward(diffusivity, mask)
        return tortuosity(self._by_slabs(self._mean, diffusivity, mask), effective)

    def _mean(self, diffusivity: Tensor, mask: Tensor | None, partition: Partition) -> Tensor:
        diffusivity = as_state(diffusivity, type(self).__name__, 1)
        inside = self._inside(diffusivity, mask, partition)
        return per_sample(within(diffusivity, inside), inside, partition)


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
    def solve(self, diffusivity: Tensor) -> TransportSolution:
        """The tensor together with the concentrations, the fluxes and the iteration counts."""
        return self._solution_by_slabs(diffusivity, None)

    def _solution(
        self, diffusivity: Tensor, mask: Tensor | None, partition: Partition
    ) -> TransportSolution:
        with solver_mode(diffusivity := as_state(diffusivity, type(self).__name__, 1)):
            ndim = diffusivity.ndim - 2
            return self._solve(diffusivity, per_axis(self.spacing, ndim), (None,) * ndim, partition)

    def _clusters(
        self, masks: np.ndarray, along: int, partition: Partition
    ) -> tuple[np.ndarray, np.ndarray]:
        batch, *space = masks.shape
        carries = np.empty((batch, len(space), *space), bool)
        for index, mask in enumerate(masks):
            carries[index] = winding(mask, partition)
        return carries, np.zeros(batch, np.uint8)
