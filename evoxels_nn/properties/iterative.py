"""What all layers with an iterative solve share: their options, and the warm start."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from evoxels_nn.backend.buffers import temporary
from evoxels_nn.backend.compile.compilation import Compiled, as_compiled
from evoxels_nn.inputs import Spacing, as_count, as_spacing, is_split, per_axis
from evoxels_nn.properties.sample import OfSample
from evoxels_nn.solvers import adjoint, implicit
from evoxels_nn.solvers.base import check_rtol
from evoxels_nn.solvers.multigrid.graphs import Lattice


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
        check_rtol(rtol, "1e-4")
        self.spacing = as_spacing(spacing)
        self.rtol = rtol
        self.warm_start = warm_start
        self.max_iterations = as_count("max_iterations", max_iterations)
        self.compiled = as_compiled(compiled)
        self._previous: Tensor | None = None

    def _keep(self, name: str, value: Any) -> None:
        """A property of the phases, as a parameter or a buffer."""
        if isinstance(value, nn.Parameter):
            return self.register_parameter(name, value)
        if _holds_gradients(value):
            raise TypeError(
                f"A list would lose the gradient of {name}. Give one tensor or Parameter."
            )
        if not (value is None or isinstance(value, Tensor)):
            value = torch.as_tensor(value, dtype=torch.float64).clone()
        return self.register_buffer(name, value)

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

    def _tracks(self, differentiable: bool, *inputs: Tensor) -> bool:
        """Whether the fields are to have gradients by any of the `inputs`."""
        if not differentiable:
            return False
        adjoint.check_is_reverse_mode("solve(differentiable=True)")
        if any(map(is_split, inputs)):
            raise TypeError("The fields of a split volume have no gradients. Gather it first.")
        return torch.is_grad_enabled() and any(x.requires_grad for x in inputs)

    def _attached(self, w: Tensor, lattice: Lattice, residual: Tensor) -> Tensor:
        """The potential `w` on that `lattice`, with the gradient that its `residual` implies."""
        pull = partial(adjoint.pull_through, lattice, self.rtol, self.max_iterations)
        return adjoint.attach(w, pull, residual)

    def _axis_first(self, x: Tensor, axis: int) -> tuple[Tensor, tuple[float, ...]]:
        """`x` and the spacing, turned. All axes of a cube then share one compiled solver."""
        spacing = list(per_axis(self.spacing, x.ndim - 2))
        spacing.insert(0, spacing.pop(axis))
        return x.movedim(2 + axis, 2), tuple(spacing)

    def extra_repr(self) -> str:
        names = [name for name in ("axis", "spacing", "sides", "rtol") if hasattr(self, name)]
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)


def _holds_gradients(value: Any) -> bool:
    entries = value if isinstance(value, list | tuple) else ()
    return any(getattr(x, "requires_grad", False) or _holds_gradients(x) for x in entries)
