"""The way to a potential on a lattice: a spectral start, and multigrid if that is slow."""

from collections.abc import Callable, Sequence
from functools import cached_property

from torch import Tensor

from evoxels_nn.backend.kernels import network as kernels
from evoxels_nn.solvers.base import Outcome
from evoxels_nn.solvers.cg import Evaluate, Method, Minimiser
from evoxels_nn.solvers.multigrid.graphs import Lattice
from evoxels_nn.solvers.multigrid.network import Network, network_of
from evoxels_nn.solvers.stopping import Estimate, Medium, Proof, Rule

# These decide only on the speed. First, the tree's bound over the gain of the last iteration:
# per voxel of length with 1, 2 and 3 axes, and how much less it is after a multigrid cycle.
_SLACK, _TIGHTER = (0.05, 0.04, 0.25), 6
# What a solve by multigrid costs in spectral iterations, and how much less beyond the cache.
_COST, _COST_PER_SHARE, _COST_OF_GREY, _COST_IN_TORCH = 12, 40, 10, 60
_LARGE, _CHEAPER, _DEARER_IN_2D = 2**22, 0.45, 1.5
_SPARSE = 0.25  # so few voxels are never open pores
_OF_MULTIGRID = Medium(has_voids=False, caution=0.5)

Advance = Callable[..., tuple[Tensor, Tensor]]


class PotentialSolver:
    """Once it has turned to multigrid, it stays with that for further sources and sinks."""

    def __init__(self, lattice: Lattice, is_reciprocal: bool = False) -> None:
        self.lattice = lattice
        self._is_reciprocal = is_reciprocal
        self.has_switched = False

    @cached_property
    def network(self) -> Network:
        return network_of(self.lattice)

    def set_sink(self, sink: Tensor | None) -> None:
        self.lattice = self.lattice.with_sink(sink)
        if "network" in vars(self):
            self.network.set_sink(sink)

    def _bound(self, residual: Tensor) -> Tensor:
        return self.network.bound(residual)

    def minimise(
        self,
        w: Tensor,
        rtol: float,
        max_iterations: int,
        evaluate: Evaluate,
        spectral: Advance | None,
        media: Sequence[Medium],
        proves: bool = True,
    ) -> Outcome:
        """Improve `w` in place. Unless it `proves` its error, it needs no tree."""
        minimiser = Minimiser(w, max_iterations, evaluate, self._bound)
        patience = 0.0 if self.has_switched or spectral is None else self._patience(media)
        if patience and spectral:
            rules = [self._spectral_rule(rtol, medium, proves) for medium in media]
            if outcome := minimiser.run(Method(spectral, rules, patience, queues=True)):
                return outcome
        self.has_switched = True
        rules = [self._multigrid_rule(rtol, proves) for _ in media]
        method = Method.of(self.network, rules)
        if self._voxels is None:
            return minimiser.finish(method)
        few = _FewVoxels(w, self._voxels, evaluate, self._bound)
        return minimiser.on(few.w, few.evaluate, few.bound).finish(method)

    @cached_property
    def _voxels(self) -> Tensor | None:
        return self.network.compacted()

    def _spectral_rule(self, rtol: float, medium: Medium, proves: bool) -> Rule:
        if proves and not medium.bounds_eigenvalues(rtol):
            return Proof(rtol, self._slack(), self._is_reciprocal)
        return Estimate(rtol, medium, self._is_reciprocal)

    def _multigrid_rule(self, rtol: float, proves: bool) -> Rule:
        if proves:
            return Proof(rtol, 1 + self._slack() / _TIGHTER, self._is_reciprocal)
        return Estimate(rtol, _OF_MULTIGRID, self._is_reciprocal)

    def _slack(self) -> float:
        space = self.lattice.like.shape[2:]
        return _SLACK[len(space) - 1] * space[0]

    def _patience(self, media: Sequence[Medium]) -> float:
        like = self.lattice.like
        has_voids = any(medium.has_voids for medium in media)
        share = like.count_nonzero().item() / like.numel() if has_voids else 1.0
        if share < _SPARSE:
            return 0.0
        if not kernels.supports(like):
            return _COST_IN_TORCH
        is_grey = any(medium.weakest < 1 for medium in media)
        cost = _COST + (_COST_PER_SHARE + _COST_OF_GREY * is_grey) * share
        cost *= _DEARER_IN_2D if like.ndim == 4 else 1
        return cost * _CHEAPER if like.shape[2:].numel() > _LARGE else cost


class _FewVoxels:
    """Iterations on some voxels alone. Each evaluation writes them back."""

    def __init__(
        self, whole: Tensor, voxels: Tensor, evaluate: Evaluate, bound: Callable[[Tensor], Tensor]
    ) -> None:
        self._whole, self._voxels, self._evaluate, self._bound = whole, voxels, evaluate, bound
        self.w = whole.take(voxels)[None, None]

    def evaluate(self, w: Tensor) -> tuple[Tensor, Tensor]:
        self._whole.view(-1)[self._voxels] = w[0, 0]
        self._residual, energy = self._evaluate(self._whole)
        return self._residual.take(self._voxels)[None, None], energy

    def bound(self, residual: Tensor) -> Tensor:
        """Of the last evaluation."""
        return self._bound(self._residual)
