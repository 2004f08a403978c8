"""What a transport layer's `solve` returns."""

import torch
from torch import Tensor

from evoxels_nn.distributed.split_call import Layout, SplitCall
from evoxels_nn.grid import Grid
from evoxels_nn.properties.conduction import Conduction
from evoxels_nn.properties.connectivity import INLET
from evoxels_nn.solvers import base  # `Solution` here is the former name of the class below
from evoxels_nn.solvers.implicit import Solved
from evoxels_nn.solvers.multigrid.graphs import centred


class TransportSolution(base.Solution):
    """D_eff `(batch,)` or its tensor `(batch, n, n)`, and the fields, computed when asked for.

    >>> enn.EffectiveDiffusivity().solve(torch.ones(1, 1, 2)).concentration
    tensor([[[0.7500, 0.2500]]])
    """

    def __init__(
        self, solved: Solved, grid: Grid, voxel: float, along: int = 0, axis: int | None = None
    ) -> None:
        """A solve between two ends has an `axis`, the one that was turned to the front."""
        effective = solved.effective if axis is None else solved.effective[:, 0, 0]
        super().__init__(effective, solved.iterations, solved.error)
        self._problem = Conduction(grid, solved.carrying, along)
        self._w = solved.w
        self._scale = solved.scale
        self._voxel = voxel
        self._axis = axis or 0
        self._reached = None if axis is None else solved.contacts
        self._layout: Layout | None = None

    def of_split(self, call: SplitCall) -> "TransportSolution":
        """Note that the solve was on slabs, so that its fields are DTensors."""
        self.effective, self._layout = call.result(self.effective), call.layout
        return self

    def _as_given(self, field: Tensor) -> Tensor:
        return field if self._layout is None else self._layout.assemble(field)

    @property
    def _length(self) -> float:
        grid, along = self._problem.grid, self._problem.along
        return grid.shape[along] * grid.spacing[along]

    @property
    def concentration(self) -> Tensor:
        """c, and 0 in solids and closed pores.

        Between two ends it falls from 1 to 0 and is `(batch, 1, *space)`. In a periodic medium it
        is `(batch, n, *space)`, where channel i has a mean slope of −1 along axis i.
        """
        grid, carries = self._problem.grid, self._problem.diffusivity > 0
        x = zip(grid.coordinates(), self._problem.applied, strict=True)
        w = self._w
        if self._reached is None and not grid.is_split:
            w = centred(w, Conduction(grid, self._problem.diffusivity.detach()).lattice())
        rise = w + sum(coordinate * applied for coordinate, applied in x)
        if self._reached is None:
            return self._as_given(torch.where(carries, -self._voxel * rise, 0.0))
        dead_end = (self._reached == INLET).to(rise)
        c = torch.where(carries, 1 - rise / self._length, dead_end)
        return self._as_given(c.movedim(2, 2 + self._axis))

    @property
    def flux(self) -> Tensor:
        """−D∇c at cell centres, with one component per axis.

        It is `(batch, n, *space)` between two ends, and `(batch, n, n, *space)` in a periodic
        medium, with the applied direction before the component.
        """
        grid = self._problem.grid
        faces = self._problem.conductance * self._problem.slope(self._w)
        parts = [part * self._scale for part in grid.to_cells(faces)]
        if self._reached is None:
            return self._as_given(torch.stack(parts, 2))
        parts.insert(self._axis, parts.pop(0))
        length = self._length * self._voxel
        return self._as_given(torch.cat(parts, 1).movedim(2, 2 + self._axis) / length)
