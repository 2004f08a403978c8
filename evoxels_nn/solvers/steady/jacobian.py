"""Solves with σ − J, for a shift σ > 0 per sample.

Where J is nearly a stencil, as that of diffusion is, the multigrid preconditions it. Otherwise the
equation's symbol does. Where J is just that stencil, its products need no autograd either.
"""

from functools import partial

import torch
from torch import Tensor

from evoxels_nn.equations.system import System
from evoxels_nn.grid.arithmetic import total
from evoxels_nn.solvers.gmres import Map, gmres, norms, per_sample
from evoxels_nn.solvers.multigrid.graphs import Lattice, clusters_of
from evoxels_nn.solvers.multigrid.network import Network, network_of
from evoxels_nn.solvers.steady.linearisation import Linearisation
from evoxels_nn.solvers.steady.stencil import Stencil

_NEARLY, _EXACTLY = 0.1, 1e-13  # the share of J that a stencil leaves unexplained
_SLOW = 20  # iterations, after which the stencil is found anew


class Jacobian:
    """The stencil is that of Kᵀ, where K = rows·J·columns."""

    def __init__(self, system: System, t: Tensor, at: Linearisation) -> None:
        self._system, self._t, self.at = system, t, at
        ones = at.u.new_ones(())
        # A mask divides the rate by ψ, or multiplies the state by it. Undoing that gives symmetry.
        mask = system.grid.confinement
        self._rows = ones if mask is None else _positive(mask.psi)
        storage = system.pde._storage(system.coefficients(at.u, t))
        self._columns = ones if storage is None else _positive(storage)
        generator = torch.Generator().manual_seed(0)
        self._noise = torch.randn(at.u.shape[1:], generator=generator, device="cpu").to(at.u)[None]
        response = at.transposed_times(self._noise.expand_as(at.u))
        self.fastest_rate = 2 * norms(response) / norms(self._noise)  # roughly the spectral radius
        self._network: Network | None = None
        self._is_exact = self._is_stale = False
        self._find_stencil()

    def move_to(self, at: Linearisation) -> None:
        """Mostly, only a reaction has changed, which shows in the sums alone."""
        if at is not self.at:
            self.at = at
            if self._is_stale:
                self._find_stencil()
            elif self._network is not None:
                self._stencil.sums = self._within_channels(at.u.new_ones(()))
                self._is_exact = self._is_exact and self._fits(self._scaled, _EXACTLY)

    def _find_stencil(self) -> None:
        wraps = [not walls for walls in self._system.grid.walls]
        self._stencil = Stencil(self._within_channels, self.at.u, wraps)
        self._is_exact = self._fits(self._scaled, _EXACTLY)
        self._is_stale = False
        if self._is_exact or self.symbol() is None or self._fits(self._within_channels, _NEARLY):
            faces = self._stencil.faces()
            self._lattice = Lattice.of_faces(faces, wraps, None)
            self._network = network_of(self._lattice)
            self._is_linked = total([f + f.roll(1, dim) for dim, f in enumerate(faces, 2)]) > 0

    def _fits(self, times: Map, share: float) -> bool:
        exact = times(self._noise)
        return bool((norms(self._stencil.times(self._noise) - exact) <= share * norms(exact)).all())

    def _scaled(self, v: Tensor) -> Tensor:
        return self._columns * self.at.transposed_times((self._rows * v).expand_as(self.at.u))

    def _within_channels(self, v: Tensor) -> Tensor:
        """Without what couples one channel to another."""
        u = self.at.u
        choices = torch.eye(u.shape[1]).to(u).view(u.shape[1], -1, *[1] * (u.ndim - 2))
        return torch.stack([self._scaled(v * only)[:, c] for c, only in enumerate(choices)], 1)

    def symbol(self) -> Tensor | None:
        try:
            return self._system.symbol(self.at.u, self._t).detach()
        except NotImplementedError:
            return None

    def drains_faster_than(self, rate: Tensor) -> bool:
        """Whether J is a diffusion in which each cluster loses its content at such a mean rate."""
        if not (self._is_exact and self._stencil.only_diffuses()):
            return False
        least = per_sample(rate, self.at.u) * self._rows * self._columns
        excess = ((self._stencil.sums + least) * self._is_linked).flatten()
        totals = torch.zeros_like(excess).index_add_(0, clusters_of(self._lattice), excess)
        return bool((totals <= 0).all())

    def times(self, v: Tensor, is_transposed: bool) -> Tensor:
        if not self._is_exact:
            return self.at.transposed_times(v) if is_transposed else self.at.times(v)
        if is_transposed:
            return self._stencil.times(v / self._rows).div_(self._columns)
        return self._stencil.transposed_times(v / self._columns).div_(self._rows)

    def solve(
        self, b: Tensor, shift: Tensor, least: Tensor, goal: Tensor, is_transposed: bool = False
    ) -> Tensor:
        """To a residual of `goal`. The preconditioner has a shift of at least `least`."""
        inverse = self._inverse(per_sample(shift.maximum(least), b), is_transposed)
        shifted = partial(self._shifted, per_sample(shift, b), is_transposed)
        x, iterations = gmres(shifted, inverse, b, goal)
        self._is_stale = iterations > _SLOW and not self._is_exact
        return x

    def _shifted(self, shift: Tensor, is_transposed: bool, v: Tensor) -> Tensor:
        return (shift * v).sub_(self.times(v, is_transposed))

    def _inverse(self, shift: Tensor, is_transposed: bool) -> Map:
        if self._network is None:
            spectra, symbol = self._system.grid.spectra, self.symbol()
            assert symbol is not None
            return partial(spectra.filter, factor=1 / (shift + spectra.fit(symbol).abs()))
        decay = self._stencil.sums.nan_to_num(0, 0, 0).neg_().relu_()
        scales = self._rows * self._columns
        sink = decay.add_(shift * scales)
        alone = torch.where(self._is_linked, 0.0, scales / sink)  # such as the solid
        self._network.set_sink(sink.mul_(self._is_linked))
        sides = (self._columns, self._rows) if is_transposed else (self._rows, self._columns)
        return partial(_cycle, self._network, alone, *sides)


def _cycle(network: Network, alone: Tensor, before: Tensor, after: Tensor, v: Tensor) -> Tensor:
    return network.precondition(before * v)[0].mul_(after).addcmul_(alone, v)


def _positive(psi: Tensor) -> Tensor:
    return torch.where(psi > 0, psi.detach(), 1.0)
