"""The finite-volume and spectral operators that equations are written with."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.devices import is_known_false
from evoxels_nn.distributed.partition import WHOLE, Partition
from evoxels_nn.grid import advection, noise, waves
from evoxels_nn.grid.arithmetic import harmonic_mean, safe_divide, safe_sqrt, total
from evoxels_nn.grid.boundaries import CLOSED, Wall, Walls
from evoxels_nn.grid.box import Box
from evoxels_nn.grid.deferred import Between, DeferredFaces
from evoxels_nn.grid.faces import Faces, along
from evoxels_nn.grid.masks import Mask, is_set
from evoxels_nn.grid.modes import modes_of
from evoxels_nn.inputs import per_axis

_MOST_SURFACE = 2.0  # per voxel of ψ, in faces; more would make a thin tail of ψ stiff


def _mean_by_sign(signed: Tensor, a: Tensor, b: Tensor) -> Tensor:
    harmonic = harmonic_mean(torch.where(signed, 0.0, a), torch.where(signed, 0.0, b))
    return torch.where(signed, (a + b) / 2, harmonic)


class Grid(Box):
    """Second-order operators for one state shape, spacing, set of boundaries and mask.

    Equations receive a grid in their hooks. Fields are `(batch, channels, *space)`, and `axis`
    counts space axes. In `rhs`, operators apply the boundary conditions that their argument
    inherits from the state, unless they say otherwise.

    >>> class Diffusion(enn.Equation):
    ...     def rhs(self, u, t, grid, c):
    ...         return grid.divergence(grid.gradient(u))
    >>> Diffusion()(torch.tensor([[[0.0, 1.0, 0.0, 0.0]]]))
    tensor([[[ 1., -2.,  1.,  0.]]])
    """

    has_given_waves = False  # whether `wavevector` was read, so that a symbol may be odd in k

    @staticmethod
    def like(
        u: Tensor,
        spacing: tuple[float, ...],
        walls: tuple[Walls, ...],
        partition: Partition = WHOLE,
    ) -> "Grid":
        axis_k2, spectra = modes_of(u, spacing, walls, partition)
        return new_grid(spacing, walls, axis_k2, spectra, partition=partition)

    def rebuilt_for(self, u: Tensor) -> "Grid":
        """The same box, for values of another dtype or with other channels."""
        return Grid.like(u, self.spacing, self.walls, self.partition)

    def _another(self, walls: tuple[Walls, ...], axis_k2: list[Tensor], t: Tensor | None) -> "Grid":
        options = self.defers, self.conserving, self.confinement, t, self.partition
        return new_grid(self.spacing, walls, axis_k2, self.spectra, *options)

    # The mask

    def within(self, psi: Tensor) -> "Grid":
        """The same stencils, confined to a mask."""
        psi = psi + psi.new_zeros((1, 1, *self.held))
        shares = self.harmonic(psi, may_change_sign=False).map_sides(lambda f: safe_divide(f, psi))
        is_open = shares.map_sides(lambda share: share > 0)
        surface = safe_divide(self.wetted_area(psi, psi), psi)
        grid = self.as_given
        grid.confinement = Mask(psi, psi > 0, shares, is_open, surface)
        grid.defers = False
        return grid

    def wetted_area(self, psi: Tensor, room: Tensor) -> Tensor:
        """|∇ψ|, with what a cell has too little `room` for moved into its neighbours.

        Counting faces would overrate a tilted wall, and turn a contact angle of 120° into 135°.
        """
        area = self.norm(self.smooth_gradient(psi))
        kept = torch.minimum(area, room * (_MOST_SURFACE / min(self.spacing)))
        axes = range(self.ndim)
        return kept + room * self.smooth(safe_divide(area - kept, self.smooth(room, axes)), axes)

    @property
    def surface(self) -> Tensor:
        """The area of the mask's surface per volume: times an inflow per area, it is a rate."""
        if self.confinement is None:
            raise ValueError("grid.surface is that of a mask. Give the equation one with mask=.")
        return self.confinement.surface

    def inside(self, field: Tensor) -> Tensor:
        """`field`, with 0 in the solid."""
        mask = self.confinement
        return field if mask is None else torch.where(is_set(mask.is_inside, mask.psi), field, 0.0)

    def _weighted(self, faces: Faces) -> Faces:
        return faces if self.confinement is None else faces * self.confinement.shares

    # Neighbours

    def neighbour(self, u: Tensor, axis: int, side: int) -> Tensor:
        """The value in the cell below (`side=0`) or above (`side=1`), or its ghost at a wall."""
        if self._grid_for is not None:
            return self._grid_for(u).neighbour(u, axis, side)
        pair = self.walls[axis]
        ghost = pair[side].ghost(u, self.spacing[axis]) if pair else None
        other = self.beyond(u, axis, side, ghost)
        if (mask := self.confinement) is None:
            return other
        is_open = is_set(mask.is_open.along(axis)[side], mask.shares.along(axis)[side])
        return torch.where(is_open, other, u)

    def widened(self, u: Tensor, planes: int) -> Tensor:
        """With as many more planes on each side of axis 0. A wall repeats its own."""
        below, above, parts, closed = u, u, [u], self.no_flux
        for _ in range(planes):
            below, above = closed.neighbour(below, 0, 0), closed.neighbour(above, 0, 1)
            parts = [below[:, :, :1].clone(), *parts, above[:, :, -1:].clone()]
        return torch.cat(parts, 2)

    def _faces(self, value: Callable[[int, int], Tensor]) -> Faces:
        axes = range(self.ndim)
        low, high = [value(axis, 0) for axis in axes], [value(axis, 1) for axis in axes]
        return self._with_ends(Faces(low, high))

    def _with_ends(self, faces: Faces) -> Faces:
        def is_closed(wall: Wall) -> bool:
            return self.conserving or wall.value is None

        faces.ends = tuple((is_closed(p[0]), is_closed(p[1])) if p else None for p in self.walls)
        faces.partition = self.partition
        return faces

    def _may_defer(self, u: Tensor) -> bool:
        if not (self.defers and hooks.is_untracked(u, *self.wall_values())):
            return False
        return u.is_floating_point() and u.ndim == self.ndim + 2

    def _deferred(self, between: Between, u: Tensor) -> Faces:
        whole = u.expand(*u.shape[:2], *self.held)
        faces = DeferredFaces.from_cells(between, whole, self.walls, self.spacing, self.partition)
        return self._with_ends(faces)

    # Cells to faces

    def to_faces(self, u: Tensor) -> Faces:
        """The arithmetic mean of the two cells at each face."""
        if self._grid_for is not None:
            return self._grid_for(u).to_faces(u)
        if self._may_defer(u):
            return self._deferred(lambda a, b, out: torch.add(a, b, out=out), u) * 0.5
        return self._faces(lambda axis, side: (u + self.neighbour(u, axis, side)) * 0.5)

    def harmonic(self, conductivity: Tensor | Faces, may_change_sign: bool = True) -> Faces:
        """The harmonic mean of what the two cells at a face hold; a wall takes its one cell's.

        A channel with values of both signs has no such mean, and gets the arithmetic one.
        """
        own, mean = conductivity, harmonic_mean
        if may_change_sign:
            seen = own if isinstance(own, Tensor) else own.low[0]
            signed = (self.minimum(seen) < 0) & (self.peak(seen.detach()) > 0)
            mean = mean if is_known_false(signed) else partial(_mean_by_sign, signed)
        if isinstance(own, Tensor) and self._may_defer(own):
            faces = self.no_flux._deferred(lambda a, b, out: out.copy_(mean(a, b)), own)
            return self._with_ends(faces)
        sides = (own.low, own.high) if isinstance(own, Faces) else ([own] * self.ndim,) * 2

        def at_face(axis: int, side: int) -> Tensor:
            near, far = sides[side][axis], sides[1 - side][axis]
            return mean(near, self.beyond(far, axis, side, near if self.walls[axis] else None))

        return self._faces(at_face)

    def gradient(self, u: Tensor) -> Faces:
        """The derivative across each face."""
        if self._grid_for is not None:
            return self._grid_for(u).gradient(u)
        if self._may_defer(u):
            jumps = self._deferred(lambda a, b, out: torch.sub(b, a, out=out), u)
            if set(self.spacing) == {1}:
                return jumps
            inverse = [u.new_full((), 1 / h) for h in self.spacing]
            return jumps * Faces(inverse, inverse)

        def across(axis: int, side: int) -> Tensor:
            other = self.neighbour(u, axis, side)
            return _scaled(other - u if side else u - other, 1 / self.spacing[axis])

        return self._faces(across)

    def upwind(self, u: Tensor, velocity: Faces) -> Faces:
        """The value that a flow carries through each face. A sharp front gets no wiggles."""
        return advection.upwind(self, u, self.to_faces(u), self.gradient(u), velocity)

    # Faces to cells

    def divergence(self, flux: Faces) -> Tensor:
        """The net outflow per volume."""
        return self._weighted(flux.agreed()).summed(torch.sub, [1 / h for h in self.spacing])

    def to_cells(self, faces: Faces) -> list[Tensor]:
        """The mean of each cell's two faces, per axis: of `gradient(u)`, the central gradient."""
        return [torch.add(*faces.along(axis)) * 0.5 for axis in range(self.ndim)]

    def sum_to_cells(self, faces: Faces) -> Tensor:
        """The sum of `to_cells` over the axes: of a product of two vectors, their dot product."""
        return self._weighted(faces).summed(torch.add, [1.0] * self.ndim) * 0.5

    # Cells to cells

    def laplacian(self, u: Tensor) -> Tensor:
        """∇²u, from each cell and its nearest neighbours."""
        return self.divergence(self.gradient(u))

    def squared_gradient(self, u: Tensor) -> Tensor:
        """|∇u|² from the faces, which is closer on a thin interface than central differences."""
        return self.sum_to_cells(self.gradient(u) ** 2)

    def derivative(self, field: Tensor, axis: int) -> Tensor:
        """The central derivative of a field with no boundary condition: one-sided at walls."""
        closed = self.no_flux
        span = closed.neighbour(field, axis, 1) - closed.neighbour(field, axis, 0)
        at_wall = self.at_end(axis, 0) | self.at_end(axis, 1) if self.walls[axis] else None
        if self.confinement is not None:
            at_solid = ~torch.logical_and(*self.confinement.is_open.along(axis))
            at_wall = at_solid if at_wall is None else at_wall | at_solid
        if at_wall is not None:
            span = torch.where(at_wall, 2 * span, span)
        return span * (0.5 / self.spacing[axis])

    def smooth(self, field: Tensor, axes: Iterable[int]) -> Tensor:
        """Average over neighbours with weights ¼, ½, ¼ along each of `axes`, keeping the sum."""
        closed = self.no_flux
        for axis in axes:
            below, above = closed.neighbour(field, axis, 0), closed.neighbour(field, axis, 1)
            field = 0.25 * (below + above) + 0.5 * field
        return field

    def smooth_gradient(self, field: Tensor) -> list[Tensor]:
        """The central gradient averaged sideways (Sobel's), which sees through staircases."""
        axes, central = range(self.ndim), self.to_cells(self.no_flux.gradient(field))
        return [self.smooth(central[a], [b for b in axes if b != a]) for a in axes]

    def norm(self, vector: Sequence[Tensor]) -> Tensor:
        """The length of a vector given per axis, with a finite gradient where it is zero."""
        return safe_sqrt(total([component * component for component in vector]))

    def integrate(self, density: Tensor) -> Tensor:
        """The integral over space, or over the mask, summed over channels: `(batch,)`."""
        if self.confinement is not None:
            density = self.confinement.psi * self.inside(density)
        is_cut = density.ndim > 2 and density.shape[2] > 1
        held = density.flatten(1).sum(1)
        return (self.partition.sum(held) if is_cut else held) * math.prod(self.spacing)

    def coordinates(self) -> list[Tensor]:
        """Cell centres (i + ½)·spacing, one broadcastable tensor per axis."""
        like = self.axis_k2[0]
        cells = [
            self.partition.cells(n, axis, like.dtype, like.device)
            for axis, n in enumerate(self.shape)
        ]
        return [along((cells[a] + 0.5) * h, a, self.ndim) for a, h in enumerate(self.spacing)]

    def poisson(self, source: Tensor) -> Tensor:
        """The v with ∇²v = `source` between this grid's walls, exact for the stencil.

        Where no wall fixes its level, v has the mean 0, and a uniform background takes up whatever
        part of the source cannot leave.
        """
        if self.confinement is not None:
            raise ValueError("grid.poisson solves in the whole box. Use it without a mask.")
        own = self.rebuilt_for(source)
        own.defers = self.defers
        if not own.is_sealed:
            source = source - own.laplacian(torch.zeros_like(source))
        k2 = own.spectra.fit(own.k2)
        is_level = k2 <= 1e-13 / max(self.spacing) ** 2
        return own.spectra.filter(source, torch.where(is_level, 0.0, safe_divide(-1 + 0 * k2, k2)))

    # Waves

    @property
    def wavevector(self) -> tuple[Tensor, ...]:
        """The exact k = 2π·waves/length of each periodic axis, laid out like `k2`."""
        self.has_given_waves = True
        return waves.wavevector(self)

    def filter(self, u: Tensor, factor: Tensor | float) -> Tensor:
        """`u` with its spectrum multiplied by `factor`, a function of `wavevector`.

        The factor may be complex, but must keep a field real: f(−k) = conj f(k). Axes with walls
        are left as they are. With `1j * k` this is ∂u/∂x, exact for every wave that the grid holds.

        >>> class Drift(enn.Equation):
        ...     def rhs(self, u, t, grid, c):
        ...         return -grid.filter(u, 1j * grid.wavevector[0])
        >>> x = torch.arange(8.0).view(1, 1, 8) * torch.pi / 4
        >>> torch.allclose(Drift(spacing=torch.pi / 4)(x.sin()), -x.cos(), atol=1e-5)
        True
        """
        return waves.filtered(self, u, factor)

    # Noise

    def white_noise(self, u: Tensor, variance: Tensor | float) -> Tensor:
        """ξ like `u`, with ⟨ξ(x, t) ξ(x′, t′)⟩ = variance·δ(x − x′)·δ(t − t′)."""
        return noise.on_cells(self, u, variance)

    def conserved_noise(self, u: Tensor, variance: Faces | Tensor | float) -> Tensor:
        """∇·ξ, for a flux ξ whose components are such noise."""
        return self.divergence(noise.on_faces(self, u, variance))


def new_grid(*arguments: Any, **options: Any) -> Grid:
    """`Grid(...)`, for code that may be compiled.

    torch 2.10 to 2.12 cannot trace a constructor whose default is an object, such as `WHOLE`,
    unless it is called by its full name.
    """
    grid = object.__new__(Grid)
    Box.__init__(grid, *arguments, **options)
    return grid


def plain_grid(
    u: Tensor,
    periodic: bool,
    spacing: float | tuple[float, ...] = 1.0,
    partition: Partition = WHOLE,
) -> Grid:
    """A grid for an image rather than a state: all axes wrap around, or all walls are closed."""
    ndim = u.ndim - 2
    return Grid.like(u, per_axis(spacing, ndim), (None if periodic else CLOSED,) * ndim, partition)


def _scaled(u: Tensor, factor: float) -> Tensor:
    return u if factor == 1 else u * factor
