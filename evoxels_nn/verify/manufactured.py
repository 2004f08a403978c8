"""An equation on a box at one resolution, with a solution that is known everywhere."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.distributed.partition import WHOLE
from evoxels_nn.equations.base import Equation
from evoxels_nn.equations.system import System
from evoxels_nn.grid import Grid
from evoxels_nn.verify.calculus import partial_derivative

Solution = Callable[[list[Tensor], Tensor], Tensor]
Operator = Callable[[Tensor, list[Tensor], Tensor], Tensor]
Fields = Callable[[list[Tensor]], Mapping[str, Any]]


class Manufactured:
    def __init__(
        self,
        pde: Equation,
        solution: Solution,
        lengths: Sequence[float],
        cells: int,
        coefficients: Fields | None,
    ) -> None:
        self.pde, self.solution = copy.deepcopy(pde).to("cpu", torch.float64), solution
        shape = [max(1, round(cells * length / max(lengths))) for length in lengths]
        self.zero = torch.zeros(1, pde.channels, *shape, dtype=torch.float64, device="cpu")
        spacing, axes = [], []
        for n, length, pair in zip(shape, lengths, self.pde.bc.walls(self.zero), strict=True):
            # A node wall lies half a cell further out, and must stay on the edge of the box.
            low, high = (0.5 * (wall.kind == "node") for wall in pair) if pair else (0, 0)
            spacing.append(length / (n + low + high))
            centres = torch.arange(n, dtype=torch.float64, device="cpu") + 0.5
            axes.append((centres + low) * spacing[-1])
        self.pde.spacing = tuple(spacing)
        self.spacing = max(spacing)
        self.x = [grid[None, None] for grid in torch.meshgrid(*axes, indexing="ij")]
        self.overrides = coefficients(self.x) if coefficients else {}

    def bind(self, u: Tensor) -> System:
        return self.pde.bind_for_steps(WHOLE, u, 0.0, dict(self.overrides))

    def _evaluate(self, x: list[Tensor], t: Tensor) -> Tensor:
        u = self.solution(x, t)
        if u.shape != self.zero.shape:
            raise ValueError(
                f"solution(x, t) has shape {tuple(u.shape)}, not {tuple(self.zero.shape)}. Compute "
                "it from the coordinates x, and join several channels with torch.cat(…, 1)."
            )
        return u

    def exact(self, t: Tensor | float) -> Tensor:
        return self._evaluate(self.x, t + torch.zeros_like(self.x[0]))

    @torch.enable_grad()
    def exact_rate(self, t: Tensor, operator: Operator | None = None) -> Tensor:
        """The continuous `operator` applied to the solution, or else the solution's ∂u/∂t."""
        x = [coordinate.clone().requires_grad_() for coordinate in self.x]
        t = (t + torch.zeros_like(x[0])).requires_grad_()
        u = self._evaluate(x, t)
        return (operator(u, x, t) if operator else partial_derivative(u, t)).detach()


class Shifted(Equation, built_in=True):
    """∂v/∂t = rhs(v + offset(t), t) + forcing(t), with the rhs and symbol of another equation."""

    def __init__(
        self,
        problem: Manufactured,
        offset: Callable[[Tensor], Tensor],
        forcing: Callable[[Tensor], Tensor],
    ) -> None:
        super().__init__(channels=problem.pde.channels)
        self.problem, self.offset, self.forcing = problem, offset, forcing

    def bind(self, u: Tensor, overrides: Mapping[str, Any]) -> System:
        return _ShiftedSystem(self, self.problem.bind(u))


class _ShiftedSystem(System):
    def __init__(self, shifted: Shifted, inner: System) -> None:
        super().__init__(inner.pde, inner.grid, inner.values)
        self.call = inner.call
        self.offset, self.forcing = shifted.offset, shifted.forcing

    def rhs(self, u: Tensor, t: Tensor) -> Tensor:
        return super().rhs(u + self.offset(t), t) + self.forcing(t)

    def symbol(self, u: Tensor, t: Tensor) -> Tensor:
        return super().symbol(u + self.offset(t), t)

    def smooth_symbol(self, u: Tensor, t: Tensor, grid: Grid | None = None) -> Tensor:
        return super().smooth_symbol(u + self.offset(t), t, grid)
