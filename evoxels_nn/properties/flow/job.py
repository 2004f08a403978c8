"""The solves behind the permeability layers.

In what it returns, `w` is `(batch, loads, n + 1, *faces)`: the velocities and then the pressure.
`scale` estimates the share by which narrow pores have raised the result.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.aliases import former_name
from evoxels_nn.backend.buffers import BufferPool
from evoxels_nn.inputs import check_range
from evoxels_nn.properties.connectivity import spanning, winding
from evoxels_nn.properties.flow.faces import Faces
from evoxels_nn.properties.flow.stokes import Stokes
from evoxels_nn.properties.iterative import Iterative
from evoxels_nn.solvers import adjoint
from evoxels_nn.solvers.base import solve
from evoxels_nn.solvers.implicit import Solved
from evoxels_nn.solvers.minres import dot

_SOLID = 1e-6  # such a voxel lets 1e-12 of an open one through
# Shares of `Stokes.missed_dissipation`, fitted to the finer grids of recipes/narrow_pores.py.
_CURVATURE, _ACROSS_EDGES, _ALONG_EDGES = 0.135, 0.5, 0.55


class FlowJob:
    """Between the ends of axis 0, or along every axis if `sides` is "periodic"."""

    def __init__(self, layer: Iterative, spacing: tuple[float, ...], sides: str) -> None:
        self._layer = layer
        self.sides = sides
        self.spacing = tuple(h / min(spacing) for h in spacing)

    def solve(self, fluid: Tensor) -> Solved:
        check_range("The fluid fraction", fluid, "non-negative")
        check_range("1 − the fluid fraction (it runs from 0 to 1)", 1.001 - fluid, "non-negative")
        batch, _, length, *across = fluid.shape
        has_ends = self.sides != "periodic"
        ndim = len(self.spacing)
        loads = 1 if has_ends else ndim
        carrying = fluid.new_zeros(batch, loads, length, *across, dtype=torch.bool)
        effective, notes = np.zeros((batch, loads, loads)), np.zeros((batch, 3))
        shape = batch, loads, ndim + 1, length + has_ends, *across
        with self._layer._unknowns(fluid, shape) as w:
            for sample, own in enumerate(fluid[:, 0].clamp(max=1)):
                is_open = (own > _SOLID).cpu().numpy()
                through = spanning(is_open, 0)[None] if has_ends else winding(is_open)
                carrying[sample] = torch.from_numpy(through).to(fluid.device)
                is_free = bool((own == 1).all()) and (self.sides != "no-slip" or ndim == 1)
                if is_free or not through.any():
                    effective[sample] = np.diag([np.inf if is_free else 0] * loads)
                    w[sample] = 0
                else:
                    effective[sample], notes[sample] = self._flow(own, w[sample], carrying[sample])
        iterations, errors, excess = torch.from_numpy(notes).T
        matrix = torch.from_numpy(effective).to(fluid.device)
        return Solved(matrix, w, carrying, excess, 0 * excess, iterations.long(), errors)

    def _flow(self, fluid: Tensor, w: Tensor, carrying: Tensor) -> tuple[np.ndarray, list[float]]:
        layer = self._layer
        matrix = np.zeros((len(w), len(w)))
        states, notes = {}, []
        with BufferPool().in_use():
            problem = Stokes(fluid * carrying.any(0), self.spacing, self.sides)
            for i in carrying.flatten(1).any(1).nonzero()[:, 0].tolist():
                problem.force = problem.unit_force(i, carrying[i])
                guess = problem.packed(w[i]).to(problem.force)
                problem, x, outcome = solve(problem, guess, layer.rtol, layer.max_iterations)
                states[i] = x
                residual = problem.force - problem.apply(x)
                for j, other in states.items():
                    flow = dot(problem.unit_force(j, carrying[j]), x) + dot(other, residual)
                    matrix[i, j] = matrix[j, i] = flow
                missed = np.divide(problem.missed_dissipation(x), matrix[i, i])
                notes.append([outcome.iterations, outcome.error, *missed])
        w.zero_()
        for i, x in states.items():
            w[i] = problem.unpacked(x)
        iterations, error = np.max(notes, 0)[:2]
        weights = _CURVATURE * self._square_spacing(w[:, :-1]), _ACROSS_EDGES, _ALONG_EDGES
        share = (np.array(notes)[:, 2:] @ weights).max()
        is_segmented = torch.equal(fluid, fluid.sign())
        excess = is_segmented * share / max(1 - share, 0.25)
        return matrix / fluid.numel(), [iterations, error, excess]

    def _square_spacing(self, u: Tensor) -> float:
        """The mean of h² over the axes, each weighted by how fast the flow changes along it."""
        if len(set(self.spacing)) == 1:
            return 1.0
        parts = [u] if self.sides == "periodic" else [u[:, 1:, :-1], u[:, :1]]  # no spare layer
        dims = range(2, u.ndim)
        jumps = np.array([sum(x.diff(dim=d).square().sum().item() for x in parts) for d in dims])
        return jumps.sum() / (jumps @ np.power(self.spacing, -2.0)) if jumps.any() else 1.0

    def with_gradients(self, solved: Solved, given: Tensor) -> Solved:
        drags = []
        for own, w, carrying in zip(
            given[:, 0].clamp(max=1), solved.w, solved.carrying, strict=True
        ):
            faces = Faces(own * carrying.any(0), self.spacing, self.sides)
            drags.append(-torch.stack([faces.diagonal(a) for a in faces.axes]) * w[:, :-1])
        pull = partial(self._pull, given.detach(), solved.carrying, solved.effective.detach())
        return solved._replace(w=adjoint.attach(solved.w, pull, torch.stack(drags)))

    def _pull(
        self, given: Tensor, carrying: Tensor, effective: Tensor, gradient: Tensor
    ) -> tuple[Tensor]:
        layer, result = self._layer, torch.zeros_like(gradient)
        flows = effective.isfinite() & (effective != 0)
        for sample in flows.flatten(1).any(1).nonzero()[:, 0].tolist():
            fluid = given[sample, 0].clamp(max=1) * carrying[sample].any(0)
            problem = Stokes(fluid.double(), self.spacing, self.sides)
            problem.is_driven = False
            for load, source in enumerate(gradient[sample]):
                problem.force = problem.packed(source.double())
                if problem.force.any():
                    x = torch.zeros_like(problem.force)
                    problem.improve(x, layer.rtol, layer.max_iterations)
                    result[sample, load] = problem.unpacked(x)
        return (result[:, :, :-1],)

    def sensitivity(self, seeds: Tensor, w: Tensor, carrying: Tensor, given: Tensor) -> Tensor:
        """−u·(dA/dφ)·u, where only the diagonal of A depends on φ."""
        result, seeds = torch.zeros_like(given), seeds.to(w) / given.shape[2:].numel()
        for sample, own in enumerate(given[:, 0].clamp(max=1)):
            with torch.enable_grad():
                fluid = (own * carrying[sample].any(0)).requires_grad_()
                for a, u in enumerate(w[sample, :, :-1].unbind(1)):
                    square = (u * torch.tensordot(seeds[sample], u, 1)).sum(0)
                    diagonal = Faces(fluid, self.spacing, self.sides).diagonal(a)
                    # As a scalar: with a seed, a first backward pass would import SymPy.
                    result[sample, 0] -= torch.autograd.grad((diagonal * square).sum(), fluid)[0]
        return result


__getattr__ = former_name
