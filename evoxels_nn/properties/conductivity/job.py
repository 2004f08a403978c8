"""The solve behind `EffectiveConductivity`: a potential of 1 and 0 on the ends of the first axis.

Its inputs are the `links` `(batch, n, *space)` to the next voxel along each axis, and the `ends`
`(batch, 1, 2, *across)`, which join the first and the last plane to those potentials.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from evoxels_nn.grid.arithmetic import over_space, safe_divide, space_mean, total
from evoxels_nn.properties.connectivity import INLET, OUTLET
from evoxels_nn.properties.iterative import Iterative
from evoxels_nn.solvers.base import Outcome, solve
from evoxels_nn.solvers.implicit import Solved
from evoxels_nn.solvers.multigrid.graphs import Lattice, clusters_of
from evoxels_nn.solvers.potential import PotentialSolver
from evoxels_nn.solvers.stopping import Medium


@dataclass
class Circuit:
    links: Tensor
    ends: Tensor
    wraps: Sequence[bool]

    def lattice(self) -> Lattice:
        faces = [face.contiguous() for face in self.links.detach().split(1, 1)]
        return Lattice.of_faces(faces, self.wraps, self._on_ends(self.ends.detach()))

    def _on_ends(self, values: Tensor) -> Tensor:
        planes = torch.tensor([0, self.links.shape[2] - 1], device=values.device)
        return torch.zeros_like(self.links[:, :1]).index_add(2, planes, values)

    def drops(self, c: Tensor) -> tuple[Tensor, Tensor]:
        """Of the potential along the axes: across the links, and across the ends."""
        inner = torch.cat([c - c.roll(-1, dim) for dim in range(2, c.ndim)], 1)
        return inner, torch.cat([1 - c[:, :, :1], c[:, :, -1:]], 2)

    def imbalance(self, c: Tensor) -> tuple[Tensor, Tensor]:
        """The net inflow, and the mean dissipation."""
        inner, outer = self.drops(c)
        flows, passing = self.links * inner, self.ends * outer
        heat = space_mean(flows * inner).sum(1, keepdim=True)
        heat = heat + space_mean(passing * outer) * 2 / c.shape[2]
        net = total([flow.roll(1, dim) - flow for dim, flow in enumerate(flows.split(1, 1), 2)])
        return net + self._on_ends(torch.cat([passing[:, :, :1], -passing[:, :, 1:]], 2)), heat

    def reached(self) -> Tensor:
        """For each voxel, the flags of the ends that its cluster is joined to."""
        clusters = clusters_of(self.lattice()).view_as(self.links[:, :1])
        flags = torch.zeros(clusters.numel(), dtype=torch.uint8, device=clusters.device)
        for end, flag in ((0, INLET), (-1, OUTLET)):
            flags[clusters[:, :, end][self.ends[:, :, end] > 0]] |= flag
        return flags[clusters]

    def within(self, carries: Tensor, scale: Tensor) -> "Circuit":
        ends = self.ends * carries[:, :, [0, -1]]
        return Circuit(
            safe_divide(self.links * carries, scale), safe_divide(ends, scale), self.wraps
        )

    def improve(self, c: Tensor, rtol: float, max_iterations: int) -> Outcome:
        solver, media = PotentialSolver(self.lattice()), [Medium()] * len(c)
        return solver.minimise(c, rtol, max_iterations, self.imbalance, None, media)

    def in_float64(self) -> "Circuit":
        return Circuit(self.links.double(), self.ends.double(), self.wraps)


class ConductivityJob:
    """In what it returns, `w` is the potential in the clusters that `carrying` marks."""

    def __init__(self, layer: Iterative, length: float, wraps: Sequence[bool]) -> None:
        self._layer, self._length, self.wraps = layer, length, wraps

    def solve(self, links: Tensor, ends: Tensor) -> Solved:
        layer, whole = self._layer, Circuit(links, ends, self.wraps)
        reached = whole.reached()
        carries = reached == INLET | OUTLET
        scale = (ends * carries[:, :, [0, -1]]).flatten(1).amax(1, keepdim=True)
        circuit = whole.within(carries, over_space(scale, links))
        with layer._unknowns(links, carries.shape) as c:
            if not c.any():
                count = c.shape[2]
                ramp = (count - 0.5 - torch.arange(count).to(c)) / count
                c += ramp.view(-1, *[1] * (c.ndim - 3))
            outcome = solve(circuit, c, layer.rtol, layer.max_iterations)[2]
        effective = (outcome.energy * scale * self._length**2).to(c.dtype)[..., None]
        notes = map(torch.from_numpy, (outcome.iterations[:, 0], outcome.error[:, 0]))
        return Solved(effective, c * carries, carries, over_space(scale, c), reached, *notes)

    def sensitivity(
        self, seeds: Tensor, c: Tensor, carries: Tensor, links: Tensor, ends: Tensor
    ) -> tuple[Tensor, Tensor]:
        """c is a minimiser, so each conductance counts by the square of its drop."""
        factor = over_space(seeds[:, 0], c) * self._length**2 / c.shape[2:].numel()
        inner, outer = Circuit(links, ends, self.wraps).drops(c)
        by_links = factor * inner**2 * (carries & (links > 0))
        return by_links, factor * outer**2 * (carries[:, :, [0, -1]] & (ends > 0))
