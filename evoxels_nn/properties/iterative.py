"""What all layers with an iterative solve share: their options, and the warm start."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from torch import Tensor

from evoxels_nn.backend.buffers import temporary
from evoxels_nn.backend.compile.compilation import Compiled, as_compiled
from evoxels_nn.inputs import Spacing, as_count, as_spacing, per_axis
from evoxels_nn.properties.sample import OfSample
from evoxels_nn.solvers import implicit


class Iterative(OfSample):
    _steady: Callable[..., implicit.Solved] = staticmethod(implicit.solve)  # a design may wrap it

    def __init__(
        self,
        spacing: Spacing,
        rtol: float,
        warm_start: bool,
        max_iterations: int,
        compiled: Compiled,
        mask: Tensor | None = None,
    ) -> None:
        super().__init__(mask)
        if not 0 < rtol < 1:
            raise ValueError(f"rtol must lie between 0 and 1, got {rtol}. The default is 1e-4.")
        self.spacing = as_spacing(spacing)
        self.rtol = rtol
        self.warm_start = warm_start
        self.max_iterations = as_count("max_iterations", max_iterations)
        self.compiled = as_compiled(compiled)
        self._previous: Tensor | None = None

    def forget(self) -> None:
        """Drop the solution that `warm_start` keeps."""
        self._previous = None

    @contextmanager
    def _unknowns(self, like: Tensor, shape: Sequence[int]) -> Iterator[Tensor]:
        """The first guess of a solve, which improves it in place. This is the warm start."""
        unknowns = temporary(like, shape).zero_()
        if self._previous is not None and self._previous.shape == unknowns.shape:
            unknowns.copy_(self._previous)
        yield unknowns
        self._previous = unknowns.detach() if self.warm_start else None

    def _axis_first(self, x: Tensor, axis: int) -> tuple[Tensor, tuple[float, ...]]:
        """`x` and the spacing, turned. All axes of a cube then share one compiled solver."""
        spacing = list(per_axis(self.spacing, x.ndim - 2))
        spacing.insert(0, spacing.pop(axis))
        return x.movedim(2 + axis, 2), tuple(spacing)

    def extra_repr(self) -> str:
        names = [name for name in ("axis", "spacing", "sides", "rtol") if hasattr(self, name)]
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
