"""Effective transport properties."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.buffers import BufferPool, temporary
from evoxels_nn.backend.compile.compilation import Compiled
from evoxels_nn.backend.kernels import conduction
from evoxels_nn.backend.precision import solver_mode
from evoxels_nn.grid import Grid
from evoxels_nn.grid.arithmetic import safe_divide
from evoxels_nn.grid.boundaries import CLOSED, Wall
from evoxels_nn.inputs import Spacing, as_axis, as_count, check_choice, check_range, per_axis
from evoxels_nn.properties.conduction import Conduction, NativeConduction
from evoxels_nn.properties.connectivity import INLET, OUTLET, contacts_each, winding_each
from evoxels_nn.properties.iterative import Iterative
from evoxels_nn.properties.sample import Sample
from evoxels_nn.properties.transport_solution import TransportSolution
from evoxels_nn.solvers import implicit
from evoxels_nn.solvers.base import Outcome, solve
from evoxels_nn.solvers.cg import TYPICAL_WORK, Method, Minimiser, flatness_of, iterate
from evoxels_nn.solvers.potential import PotentialSolver
from evoxels_nn.solvers.stopping import Estimate, Medium


class _System:
    """`Conduction`, on the native kernels or with those functions compiled for which that pays."""

    def __init__(self, grid: Grid, scaled: Tensor, along: int, compiled: Compiled) -> None:
        is_native = compiled is not True and not grid.is_split and conduction.supports(scaled)
        kind = NativeConduction if is_native else Conduction
        self.problem = kind(grid, scaled, along)
        self._compiled = compiled
        mode = False if is_native else compiled
        compiler = grid.compiler(mode, scaled, (grid.bases, grid.spacing), TYPICAL_WORK)
        is_fused = is_native and grid.spectra.is_native
        self._iterate: Callable[..., tuple[Tensor, Tensor]]
        self._iterate = NativeConduction.iterate if is_fused else compiler.choose(iterate)
        self._stores = self._iterate is iterate and not is_native
        self._imbalance = compiler.choose(kind.imbalance)
        self.dissipation_matrix = compiler.choose(kind.dissipation_matrix)
        self.sensitivity = compiler.choose(kind.sensitivity)

    def improve(self, w: Tensor, rtol: float, max_iterations: int) -> Outcome:
        problem = self.problem
        flatness = flatness_of(problem.grid.spacing, w)
        media = [Medium(*each, flatness) for each in problem.weakest()]
        evaluate, advance = partial(self._imbalance, problem), partial(self._iterate, problem)
        with BufferPool().in_use(), problem.storing() if self._stores else nullcontext():
            if problem.grid.is_split:
                rules = [Estimate(rtol, medium) for medium in media]
                return Minimiser(w, max_iterations, evaluate).finish(Method(advance, rules))
            solver = PotentialSolver(problem.lattice())
            return solver.minimise(w, rtol, max_iterations, evaluate, advance, media)

    def in_float64(self) -> "_System":
        scaled = self.problem.diffusivity.double()
        grid = self.problem.grid.rebuilt_for(scaled)
        return _System(grid, scaled, self.problem.along, self._compiled)


class _TransportJob:
    """Between the ends of the axis `along`, or with None along every axis of a periodic medium."""

    def __init__(
        self,
        layer: Iterative,
        sample: Sample,
        spacing: tuple[float, ...],
        is_periodic: bool,
        along: int | None,
    ) -> None:
        self._layer = layer
        self._sample = sample
        self._spacing = tuple(h / min(spacing) for h in spacing)
        self._is_periodic = is_periodic
        self._along = along

    def _clusters(self, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which voxels conduct in each channel's problem, and which ends they are joined to."""
        if self._along is None:
            return winding_each(masks, self._sample), np.zeros(len(masks), np.uint8)
        reached = contacts_each(masks, self._sample, self._along, self._is_periodic)
        return reached == INLET | OUTLET, reached

    def solve(self, diffusivity: Tensor) -> implicit.Solved:
        check_range("The local diffusivity", diffusivity, "non-negative")
        layer = self._layer
        carries, reached = self._clusters((diffusivity[:, 0] > 0).cpu().numpy())
        flags = torch.from_numpy(carries).to(diffusivity.device)
        scaled = torch.mul(diffusivity, flags, out=temporary(diffusivity, flags.shape))
        del carries, flags
        scale = self._sample.peak(scaled).amax(1, keepdim=True)
        scaled /= torch.where(scale > 0, scale, 1.0)
        walls = [None if self._is_periodic else CLOSED] * len(self._spacing)
        if self._along is not None:
            walls[self._along] = Wall("face"), Wall("face")
        self.grid = self._sample.grid(scaled, self._spacing, tuple(walls))
        self._system = _System(self.grid, scaled, self._along or 0, layer.compiled)
        with layer._unknowns(scaled, scaled.shape) as w:
            system, exact, outcome = solve(self._system, w, layer.rtol, layer.max_iterations)
        if w.shape[1] == 1:
            matrix = outcome.energy[..., None]
        else:
            matrix = system.dissipation_matrix(system.problem, exact)
        effective = (matrix * scale.view(-1, 1, 1)).to(w.dtype)
        notes = reached, outcome.iterations.max(1), outcome.error.max(1)
        return implicit.Solved(effective, w, scaled, scale, *map(torch.from_numpy, notes))

    def with_gradients(self, solved: implicit.Solved, given: Tensor) -> implicit.Solved:
        carrying = safe_divide(given * (solved.carrying > 0), solved.scale)
        residual = Conduction(self.grid, carrying, self._along or 0).imbalance(solved.w)[0]
        lattice = Conduction(self.grid, solved.carrying).lattice()
        w = self._layer._attached(solved.w, lattice, residual)
        return solved._replace(w=w, carrying=carrying)

    def sensitivity(self, weights: Tensor, w: Tensor, carrying: Tensor, given: Tensor) -> Tensor:
        per_voxel = (self.grid.added(weights) / math.prod(self.grid.shape)).contiguous()
        problem = type(self._system.problem)(self.grid, carrying, self._along or 0)
        return self._system.sensitivity(problem, w, per_voxel, given)


class EffectiveDiffusivity(Iterative):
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
        self.axis = as_count("axis", axis, least=-3)
        self.sides = sides

    def forward(self, diffusivity: Tensor, mask: Tensor | None = None) -> Tensor:
        return self.solve(diffusivity, mask).effective

    @hooks.outside_graphs
    def solve(
        self, diffusivity: Tensor, mask: Tensor | None = None, differentiable: bool = False
    ) -> TransportSolution:
        """D_eff together with the concentration, the flux and the iteration count.

        If they are to be `differentiable`, the fields have gradients too, at one more solve.
        """
        solution = partial(self._solution, self._tracks(differentiable, diffusivity))
        return self._by_slabs(solution, diffusivity, mask)

    def _solution(self, tracks: bool, diffusivity: Tensor, sample: Sample) -> TransportSolution:
        with solver_mode(diffusivity):
            axis = as_axis(self.axis, diffusivity.ndim - 2)
            sample.check_prism(axis)
            first, along = (0, axis) if sample.is_split else (axis, 0)  # slabs cannot be turned
            turned, spacing = self._axis_first(diffusivity, first)
            job = _TransportJob(self, sample, spacing, self.sides == "periodic", along)
            solved = self._steady(job, turned.contiguous())
            solved = job.with_gradients(solved, turned) if tracks else solved
            solution = TransportSolution(solved, job.grid, min(spacing), along, first)
            solution.effective = solution.effective / sample.filled()
            return solution


class Tortuosity(EffectiveDiffusivity):
    """The tortuosity factor τ = mean(D) / D_eff, `(batch,)`; see `EffectiveDiffusivity`.

    A blocked sample has τ = inf and no gradient.

    >>> channel = torch.tensor([0.0, 1.0, 0.0]).expand(1, 1, 5, 3)
    >>> enn.Tortuosity(axis=0)(channel), enn.Tortuosity(axis=1)(channel)
    (tensor([1.]), tensor([inf]))
    """

    def forward(self, diffusivity: Tensor, mask: Tensor | None = None) -> Tensor:
        effective = super().forward(diffusivity, mask)
        return tortuosity(self._by_slabs(_average, diffusivity, mask), effective)


def _average(diffusivity: Tensor, sample: Sample) -> Tensor:
    return sample.average(diffusivity)


def tortuosity(mean: Tensor, effective: Tensor) -> Tensor:
    blocked = effective == 0
    return torch.where(blocked, torch.inf, mean / torch.where(blocked, 1.0, effective))


class EffectiveTensor(Iterative):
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
    def solve(self, diffusivity: Tensor, differentiable: bool = False) -> TransportSolution:
        """The tensor together with the concentrations, the fluxes and the iteration counts."""
        solution = partial(self._solution, self._tracks(differentiable, diffusivity))
        return self._by_slabs(solution, diffusivity, None)

    def _solution(self, tracks: bool, diffusivity: Tensor, sample: Sample) -> TransportSolution:
        with solver_mode(diffusivity):
            spacing = per_axis(self.spacing, diffusivity.ndim - 2)
            job = _TransportJob(self, sample, spacing, True, None)
            solved = self._steady(job, diffusivity)
            solved = job.with_gradients(solved, diffusivity) if tracks else solved
            return TransportSolution(solved, job.grid, min(spacing))
