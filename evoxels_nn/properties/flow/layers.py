"""Permeability."""

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.compile.compilation import Compiled
from evoxels_nn.backend.devices import read
from evoxels_nn.backend.precision import solver_mode
from evoxels_nn.errors import warn_of_inaccuracy
from evoxels_nn.inputs import Spacing, as_axis, as_count, as_state, check_choice, per_axis
from evoxels_nn.properties.flow.job import FlowJob
from evoxels_nn.properties.iterative import Iterative
from evoxels_nn.solvers import implicit
from evoxels_nn.solvers.base import Solution
from evoxels_nn.solvers.multigrid.graphs import Lattice, centred

NARROW = "Pores are too narrow for the grid"
_TOLERATED = 0.15


class FlowSolution(Solution):
    """K `(batch,)` or its tensor `(batch, n, n)`, and the flow at unit gradient and viscosity.

    Attributes:
        excess: for a segmented sample, an estimate of the share by which the grid has raised K.

    >>> enn.Permeability(sides="no-slip").solve(torch.ones(1, 1, 4, 20)).velocity.shape
    torch.Size([1, 2, 4, 20])
    """

    def __init__(
        self, solved: implicit.Solved, spacing: tuple[float, ...], axis: int | None
    ) -> None:
        self._w = solved.w
        self._carrying = solved.carrying
        self._spacing = spacing
        self._axis = axis
        matrix = (solved.effective * min(spacing) ** 2).to(solved.w.dtype)
        effective = matrix if axis is None else matrix[:, 0, 0]
        super().__init__(effective, solved.iterations, solved.error)
        self.excess = solved.scale
        if (worst := max(read(self.excess, ""), default=0)) > _TOLERATED:
            warn_of_inaccuracy(
                f"{NARROW}, so the permeability is too high by about {round(worst, 1):.0%}. "
                "The pores that carry the flow need about six voxels across. Scan more finely, or "
                "resample the grey image before segmenting it."
            )

    @property
    def velocity(self) -> Tensor:
        """At cell centres, with a mean of K.

        It is `(batch, n, *space)` between two ends, and `(batch, n, n, *space)` in a periodic
        medium, with the applied direction before the component.
        """
        faces, length = self._w[:, :, :-1].unbind(2), self._carrying.shape[2]
        half = min(self._spacing) ** 2 / 2
        parts = [(u + u.roll(-1, 2 + a))[:, :, :length] * half for a, u in enumerate(faces)]
        if self._axis is None:
            return torch.stack(parts, 2)
        parts.insert(self._axis, parts.pop(0))
        return torch.cat(parts, 1).movedim(2, 2 + self._axis)

    @property
    def pressure(self) -> Tensor:
        """0 where nothing flows.

        Between two ends it falls from the sample's length to 0, and is `(batch, 1, *space)`. In a
        periodic medium it is `(batch, n, *space)`, where channel i has a mean slope of −1 along i.
        """
        space, parts = self._carrying.shape[2:], []
        levels = self._w[:, :, -1, : space[0]]
        if self._axis is None:
            pores = Lattice([1.0] * len(space), [True] * len(space), self._carrying.float())
            levels = centred(levels, pores)
        for a, own in enumerate(levels.unbind(1)):
            cells = torch.arange(space[a], dtype=own.dtype, device=own.device)
            height = (space[a] - 0.5 - cells) * self._spacing[a]
            parts.append(own * min(self._spacing) + height.view(-1, *[1] * (len(space) - 1 - a)))
        return (torch.stack(parts, 1) * self._carrying).movedim(2, 2 + (self._axis or 0))


class Permeability(Iterative):
    """K = viscosity × mean velocity / pressure gradient, from Stokes flow along `axis`.

    The input is the fluid fraction φ, `(batch, 1, *space)`. A grey voxel adds the drag
    (1 − φ)/2φ². The output is `(batch,)`, in units of `spacing` squared. It is exactly 0 where no
    path joins the ends, and inf where nothing resists. It warns of pores that are too narrow.

    `sides` is "slip", which suits a part of a larger medium, or "no-slip". The rim of a `mask` is a
    wall without slip. The other arguments are those of `EffectiveDiffusivity`, but `compiled`
    changes nothing, since the solver holds the pores alone.

    >>> slit = torch.ones(1, 1, 4, 20)  # 20²/12 = 33.3
    >>> enn.Permeability(sides="no-slip")(slit).round(decimals=1)
    tensor([33.5000])
    """

    def __init__(
        self,
        axis: int = 0,
        spacing: Spacing = 1.0,
        sides: str = "slip",
        rtol: float = 1e-4,
        warm_start: bool = False,
        max_iterations: int = 10_000,
        compiled: Compiled = "auto",
        mask: Tensor | None = None,
    ) -> None:
        super().__init__(spacing, rtol, warm_start, max_iterations, compiled, mask)
        check_choice("sides", sides, ("slip", "no-slip"))
        self.axis, self.sides = as_count("axis", axis, least=-3), sides

    def forward(self, fluid: Tensor, mask: Tensor | None = None) -> Tensor:
        return self.solve(fluid, mask).effective

    @hooks.outside_graphs
    def solve(
        self, fluid: Tensor, mask: Tensor | None = None, differentiable: bool = False
    ) -> FlowSolution:
        """K together with the iteration count and the flow, which may be `differentiable`."""
        fluid, sample = self._sampled(fluid, mask)
        with solver_mode(fluid):
            axis = as_axis(self.axis, fluid.ndim - 2)
            sample.check_prism(axis)
            turned, spacing = self._axis_first(fluid, axis)
            job = FlowJob(self, spacing, self.sides if sample.inside is None else "no-slip")
            solved = self._steady(job, turned)
            if self._tracks(differentiable, fluid):
                solved = job.with_gradients(solved, turned)
            solution = FlowSolution(solved, spacing, axis)
            solution.effective = solution.effective / sample.filled()
            return solution


class PermeabilityTensor(Iterative):
    """The permeability tensor of a periodic medium, `(batch, n, n)`; see `Permeability`.

    `rtol` bounds the error of Kᵢⱼ relative to √(KᵢᵢKⱼⱼ).

    >>> channels = (torch.arange(20) < 10).float().expand(1, 1, 3, 20)
    >>> enn.PermeabilityTensor()(channels).round(decimals=2)
    tensor([[[4.2500, 0.0000],
             [0.0000, 0.0000]]])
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

    def forward(self, fluid: Tensor) -> Tensor:
        return self.solve(fluid).effective

    @hooks.outside_graphs
    def solve(self, fluid: Tensor, differentiable: bool = False) -> FlowSolution:
        """The tensor together with the velocities, the pressures and the iteration counts."""
        with solver_mode(fluid := as_state(fluid, type(self).__name__, 1)):
            spacing = per_axis(self.spacing, fluid.ndim - 2)
            job = FlowJob(self, spacing, "periodic")
            solved = self._steady(job, fluid)
            if self._tracks(differentiable, fluid):
                solved = job.with_gradients(solved, fluid)
            return FlowSolution(solved, spacing, None)
