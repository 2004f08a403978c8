"""Effective conductivity."""

from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.precision import solver_mode
from evoxels_nn.grid import Grid
from evoxels_nn.grid.arithmetic import over_space, total
from evoxels_nn.grid.boundaries import CLOSED
from evoxels_nn.inputs import Spacing, as_axis, as_count, check_choice, check_range, has_data
from evoxels_nn.properties.conductivity import faces
from evoxels_nn.properties.conductivity.job import Circuit, ConductivityJob
from evoxels_nn.properties.connectivity import INLET
from evoxels_nn.properties.iterative import Iterative
from evoxels_nn.solvers.base import Solution
from evoxels_nn.solvers.implicit import Solved

PerPhase = float | Sequence[float | Sequence[float]] | Tensor


class ConductivitySolution(Solution):
    """k_eff `(batch,)`, and the fields for a drop of 1 from end to end.

    >>> enn.EffectiveConductivity([2.0]).solve(torch.ones(1, 1, 2)).potential
    tensor([[[0.7500, 0.2500]]])
    """

    def __init__(
        self, solved: Solved, circuit: Circuit, spacing: tuple[float, ...], axis: int
    ) -> None:
        super().__init__(solved.effective[:, 0, 0], solved.iterations, solved.error)
        self._c, self._carries, self._reached = solved.w, solved.carrying, solved.contacts
        self._circuit, self._spacing, self._axis = circuit, spacing, axis

    @property
    def potential(self) -> Tensor:
        """The temperature or voltage, `(batch, 1, *space)`. It is 0 where no end reaches."""
        return (self._c + (self._reached == INLET)).movedim(2, 2 + self._axis)

    @property
    def flux(self) -> Tensor:
        """At cell centres, `(batch, n, *space)`."""
        inner, outer = self._circuit.drops(self._c)
        flows = (self._circuit.links * inner * self._carries).split(1, 1)
        first, last = (self._circuit.ends * outer * self._carries[:, :, [0, -1]]).split(1, 2)
        along = torch.cat([first, flows[0][:, :, :-1], last], 2)
        parts = [along[:, :, 1:] + along[:, :, :-1]]
        parts += [flow + flow.roll(1, dim) for dim, flow in enumerate(flows[1:], 3)]
        voxel = min(self._spacing)
        for index, h in enumerate(self._spacing):
            parts[index] = parts[index] * (h / voxel / voxel / 2)
        parts.insert(self._axis, parts.pop(0))
        return torch.cat(parts, 1).movedim(2, 2 + self._axis)


class EffectiveConductivity(Iterative):
    """k_eff = flux × length / ΔT, from ∇·(k∇T) = 0, with T jumping by R × flux where phases meet.

    It holds for heat and for current alike. The input has one channel of weights per phase,
    `(batch, phases, *space)`, and what they leave insulates. The output is `(batch,)`, and exactly
    0 where no path joins the ends.

    Args:
        conductivity: k for each phase: a number, or one per axis. As a tensor or a parameter it is
            `(phases,)` or `(phases, n)`.
        interface_resistance: R between each pair, as a symmetric `(phases, phases)`. It is a
            resistance times an area, and acts on the true area of a slanted interface.
        axis: the space axis of the transport.
        spacing: the voxel size, in the unit of k × R: metres for W/(m·K) and m²·K/W.
        sides: "neumann" closes the other walls, "periodic" joins them.
        rtol: the relative error allowed in each sample's result.

    The other arguments are those of `EffectiveDiffusivity`.

    >>> layers = torch.eye(2).view(1, 2, 2, 1)  # 2/(1/1 + 1/4 + 0.75)
    >>> enn.EffectiveConductivity([1, 4], [[0, 0.75], [0.75, 0]])(layers)
    tensor([1.])
    """

    conductivity: Tensor
    interface_resistance: Tensor | None
    _channels = None

    def __init__(
        self,
        conductivity: PerPhase,
        interface_resistance: Sequence[Sequence[float]] | Tensor | None = None,
        axis: int = 0,
        spacing: Spacing = 1.0,
        sides: str = "neumann",
        rtol: float = 1e-4,
        warm_start: bool = False,
        max_iterations: int = 10_000,
        mask: Tensor | None = None,
    ) -> None:
        super().__init__(spacing, rtol, warm_start, max_iterations, False, mask)
        check_choice("sides", sides, ("neumann", "periodic"))
        self.axis, self.sides = as_count("axis", axis, least=-3), sides
        self._keep("conductivity", _filled_out(conductivity))
        self._keep("interface_resistance", interface_resistance)
        self._check_materials()

    @property
    def phases(self) -> int:
        return len(torch.atleast_1d(self.conductivity))

    def _check_materials(self) -> None:
        if self.conductivity.ndim > 2 or not self.conductivity.numel():
            raise ValueError(
                f"conductivity has the shape {tuple(self.conductivity.shape)}. Give one number for "
                "each phase, or one for each phase and axis."
            )
        check_range("conductivity", self.conductivity, "non-negative")
        if (matrix := self.interface_resistance) is None:
            return
        if matrix.shape != (self.phases, self.phases):
            raise ValueError(
                f"interface_resistance has the shape {tuple(matrix.shape)}, and there are "
                f"{self.phases} phases. Give a matrix, such as [[0, R], [R, 0]] for two."
            )
        check_range("interface_resistance", matrix, "non-negative")
        values = torch.func.debug_unwrap(matrix.detach())
        if not has_data(matrix) or values.ndim > 2:
            return
        if not torch.allclose(values, values.T, rtol=1e-4, atol=0) or values.diagonal().any():
            raise ValueError(
                "interface_resistance must be symmetric, with a diagonal of 0. For a resistance "
                "between the grains of one material, give those grains several channels."
            )

    def forward(self, weights: Tensor, mask: Tensor | None = None) -> Tensor:
        return self.solve(weights, mask).effective

    @hooks.outside_graphs
    def solve(
        self, weights: Tensor, mask: Tensor | None = None, differentiable: bool = False
    ) -> ConductivitySolution:
        """k_eff together with the iteration count and the fields, which may be `differentiable`."""
        weights, sample = self._sampled(weights, mask)
        with solver_mode(weights):
            axis = as_axis(self.axis, weights.ndim - 2)
            sample.check_prism(axis)
            check_range("The weight of each phase", weights, "non-negative")
            table = self._table(weights, axis)
            sample.as_fractions(weights.sum(1), "EffectiveConductivity, summed over its channels,")
            turned, spacing = self._axis_first(weights, axis)
            circuit = self._circuit(turned, table, spacing)
            job = ConductivityJob(self, turned.shape[2] * spacing[0] / min(spacing), circuit.wraps)
            solved = self._steady(job, circuit.links, circuit.ends)
            if self._tracks(differentiable, circuit.links):
                scaled = circuit.within(solved.carrying, solved.scale)
                c = self._attached(solved.w, scaled.lattice(), scaled.imbalance(solved.w)[0])
                solved = solved._replace(w=c)
            else:
                circuit = Circuit(circuit.links.detach(), circuit.ends.detach(), circuit.wraps)
            solution = ConductivitySolution(solved, circuit, spacing, axis)
            solution.effective = solution.effective / sample.filled()
            return solution

    def _table(self, weights: Tensor, axis: int) -> Tensor:
        """`(phases, n)`, with `axis` first."""
        self._check_materials()  # an optimiser may have moved them
        table, ndim = self.conductivity.to(weights).reshape(self.phases, -1), weights.ndim - 2
        if weights.shape[1] != self.phases or table.shape[1] not in (1, ndim):
            raise ValueError(
                f"conductivity has the shape {tuple(self.conductivity.shape)}, and the input "
                f"{tuple(weights.shape)}. Give one channel of weights for each phase, and each "
                "phase one conductivity or one for each space axis."
            )
        return table.expand(-1, ndim)[:, [axis, *(a for a in range(ndim) if a != axis)]]

    @staticmethod
    def _mixed(weights: Tensor, table: Tensor) -> Tensor:
        """The conductivity along each axis. A design may put its own rule in place of this."""
        phases = zip(weights.split(1, 1), table, strict=True)
        return total([weight * over_space(k[None], weight) for weight, k in phases])

    def _circuit(self, weights: Tensor, table: Tensor, spacing: tuple[float, ...]) -> Circuit:
        """Lengths count in voxels."""
        voxel = min(spacing)
        wraps = [axis > 0 and self.sides == "periodic" for axis in range(len(spacing))]
        walls = tuple(None if is_joined else CLOSED for is_joined in wraps)
        grid = Grid.like(weights, tuple(h / voxel for h in spacing), walls)
        local, resistance = self._mixed(weights, table), None
        if (matrix := self.interface_resistance) is not None:
            matrix = ((matrix + matrix.T) / (2 * voxel)).to(weights)
            resistance = faces.contact_resistance(weights, matrix, grid)
        ends = 2 * local[:, :1, [0, -1]] / grid.spacing[0] ** 2
        return Circuit(faces.links(local, resistance, grid), ends, wraps)


def _filled_out(given: PerPhase) -> PerPhase:
    """Beside a phase with a value per axis, a number stands for all axes."""
    if isinstance(given, Mapping):
        raise TypeError("conductivity goes by the input's channels. Give a list in their order.")
    if not isinstance(given, list | tuple):
        return given
    given = [entry.tolist() if isinstance(entry, np.ndarray) else entry for entry in given]
    lengths = {len(entry) for entry in given if isinstance(entry, list | tuple)}
    if len(lengths) > 1:
        raise ValueError(
            f"conductivity is {given}. Give each phase a number, or one for each axis."
        )
    return [[k] * max(lengths) if lengths and isinstance(k, Real) else k for k in given]
