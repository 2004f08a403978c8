"""The finite-volume and spectral operators that equations are written with."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.bases import eigenvalues
from evoxels_nn.backend.devices import constant, is_known_false
from evoxels_nn.backend.spectra import Spectra
from evoxels_nn.grid import advection, noise, robin
from evoxels_nn.grid.arithmetic import harmonic_mean, safe_divide, safe_sqrt, total
from evoxels_nn.grid.boundaries import CLOSED, Boundaries, Wall, Walls, walls_at
from evoxels_nn.grid.deferred import Between, DeferredFaces
from evoxels_nn.grid.faces import Faces, along, at_end
from evoxels_nn.grid.masks import Mask, mask_on
from evoxels_nn.inputs import per_axis


def _changes_sign(field: Tensor) -> Tensor:
    space = tuple(range(2, field.ndim))
    return (field.amin(space, keepdim=True) < 0) & (field.amax(space, keepdim=True) > 0)


def _mean_by_sign(signed: Tensor, a: Tensor, b: Tensor) -> Tensor:
    harmonic = harmonic_mean(torch.where(signed, 0.0, a), torch.where(signed, 0.0, b))
    return torch.where(signed, (a + b) / 2, harmonic)


class Grid:
    """Second-order operators for one state shape, spacing, set of boundaries and mask.

    Equations receive a grid in their hooks. Fields are `(batch, channels, *space)`, and `axis`
    counts space axes. In `rhs`, operators apply the boundary conditions that their argument
    inherits from the state, unless they say otherwise.
    """

    def __init__(
        self,
        spacing: tuple[float, ...],
        walls: tuple[Walls, ...],
        axis_k2: list[Tensor],
        spectra: Spectra | None = None,
        defers: bool = True,
        conserving: bool = False,
        mask: Mask | None = None,
        time: Tensor | None = None,
    ) -> None:
        self.spacing, self.walls, self.axis_k2 = spacing, walls, axis_k2
        self.defers = defers  # whether faces may be `DeferredFaces`
        self.conserving = conserving  # whether every wall is closed to noise
        self.confinement, self._time, self.ndim = mask, time, len(spacing)
        self.shape = tuple(k2.shape[2 + axis] for axis, k2 in enumerate(axis_k2))
        if spectra is None:
            spectra = Spectra(torch.broadcast_tensors(*axis_k2)[0], self.bases.split())
        self.spectra = spectra
        self._grid_for: Callable[[Tensor], Grid] | None = None

    @staticmethod
    def like(u: Tensor, spacing: tuple[float, ...], walls: tuple[Walls, ...]) -> "Grid":
        bases = [_basis(pair) for pair in walls]
        axis_k2 = [
            along(constant(eigenvalues, u, basis, n, h), axis, len(walls))
            for axis, (n, h, basis) in enumerate(zip(u.shape[2:], spacing, bases, strict=True))
        ]
        rotations: list[Tensor | None] = [None] * len(walls)
        for axis, pair in enumerate(walls):
            if pair and _has_robin(pair):
                k2, rotations[axis] = robin.modes(pair, u.shape[2 + axis], spacing[axis], u)
                axis_k2[axis] = k2.reshape(*k2.shape[:2], *axis_k2[axis].shape[2:])
        if any(_has_robin(pair) for pair in walls):
            return Grid(spacing, walls, axis_k2, robin.RotatedSpectra(u, bases, rotations))
        return Grid(spacing, walls, axis_k2, Spectra(u, bases))

    # Variants with other boundary conditions

    def within(self, psi: Tensor) -> "Grid":
        """The same stencils, confined to a mask."""
        grid = self.as_given
        grid.confinement, grid.defers = mask_on(self, psi), False
        return grid

    def at(self, t: Tensor, u: Tensor) -> "Grid":
        """The same stencils with the boundary values of this time."""
        grid = self._with_walls(walls_at(self.walls, t, u) if self.wall_laws() else self.walls)
        grid._time = t
        return grid

    def bounded_by(self, bc: Boundaries, field: Tensor) -> "Grid":
        """The stencils for a `field` with boundary conditions of its own, such as a potential."""
        if not isinstance(bc, Boundaries):
            raise TypeError(
                "bounded_by takes enn.grid.Boundaries(bc). Make that in __init__, and keep it as "
                "an attribute."
            )
        walls = bc.walls(field)
        if self.confinement is not None and [not p for p in walls] != [not p for p in self.walls]:
            raise ValueError("In a mask, all fields wrap around the same axes. Make bc agree.")
        grid = self._with_walls(walls)
        grid.conserving = False
        return grid if self._time is None else grid.at(self._time, field)

    @property
    def no_flux(self) -> "Grid":
        """The same stencils with every wall closed, for a quantity other than the state."""
        return self._with_walls(tuple(CLOSED if pair else None for pair in self.walls))

    @property
    def as_given(self) -> "Grid":
        """The same stencils with the state's own boundary values, whatever the field."""
        return self._with_walls(self.walls)

    def asking(self, grid_for: Callable[[Tensor], "Grid"]) -> "Grid":
        """A grid whose operators use the walls of `grid_for(their argument)`."""
        grid = self.as_given
        grid._grid_for = grid_for
        return grid

    def through(self, law: Callable[[Tensor], Tensor], u: Tensor) -> "Grid":
        """The same stencils with the boundary conditions that `law(u)` inherits from `u`."""
        return self.inheriting([law(state_at(u)) for state_at in self.states_at_walls()])

    def states_at_walls(self) -> list[Callable[[Tensor], Tensor]]:
        """Functions from the state to those states on which `inheriting` needs a derived field."""
        walls = self._walls_with_values()
        states: list[Any] = [partial(wall.state_at, h) for wall, h in walls]
        has_slope = any(wall.sets_slope() for wall, _ in walls)
        return [*states, torch.clone] if has_slope else states

    def inheriting(self, derived: list[Tensor]) -> "Grid":
        """The stencils for a field whose values on the `states_at_walls` are `derived`."""
        sources = self._walls_with_values()

        def inherited(wall: Wall, h: float) -> Wall:
            for (source, spacing), value in zip(sources, derived, strict=False):
                if source.is_like(wall) and spacing == h:
                    if wall.sets_slope():
                        return Wall("neumann", (value - derived[-1]) / h)
                    return Wall(wall.kind, value)
            return wall

        walls = tuple(
            (inherited(pair[0], h), inherited(pair[1], h)) if pair else None
            for pair, h in zip(self.walls, self.spacing, strict=True)
        )
        return self._with_walls(walls)

    def _walls_with_values(self) -> list[tuple[Wall, float]]:
        """Each once, with the spacing across it."""
        found: list[tuple[Wall, float]] = []
        for pair, h in zip(self.walls, self.spacing, strict=True):
            for wall in pair or ():
                is_known = any(w.is_like(wall) and s == h for w, s in found)
                if wall.value is not None and not is_known:
                    found.append((wall, h))
        return found

    def _with_walls(self, walls: tuple[Walls, ...]) -> "Grid":
        options = self.defers, self.conserving, self.confinement, self._time
        return Grid(self.spacing, walls, self.axis_k2, self.spectra, *options)

    # The mask

    @property
    def surface(self) -> Tensor:
        """The area of the mask's surface per volume: times an inflow per area, it is a rate."""
        if self.confinement is None:
            raise ValueError("grid.surface is that of a mask. Give the equation one with mask=.")
        return self.confinement.surface

    def inside(self, field: Tensor) -> Tensor:
        """`field`, with 0 in the solid."""
        mask = self.confinement
        return field if mask is None else torch.where(mask.is_inside, field, 0.0)

    def _weighted(self, faces: Faces) -> Faces:
        return faces if self.confinement is None else faces * self.confinement.shares

    # Halos

    def at_end(self, axis: int, side: int) -> Tensor:
        """True in the first (`side=0`) or last (`side=1`) layer of cells along an axis."""
        return at_end(self.shape[axis], axis, self.ndim, side, self.axis_k2[0].device)

    def beyond(self, u: Tensor, axis: int, side: int, at_wall: Tensor | None) -> Tensor:
        """The value in the next cell, or else `at_wall`."""
        shifted = u.roll(1 - 2 * side, axis - self.ndim)
        return (
            shifted if at_wall is None else torch.where(self.at_end(axis, side), at_wall, shifted)
        )

    def neighbour(self, u: Tensor, axis: int, side: int) -> Tensor:
        """The value in the cell below (`side=0`) or above (`side=1`), or its ghost at a wall."""
        if self._grid_for is not None:
            return self._grid_for(u).neighbour(u, axis, side)
        pair = self.walls[axis]
        other = self.beyond(
            u, axis, side, pair[side].ghost(u, self.spacing[axis]) if pair else None
        )
        if self.confinement is None:
            return other
        return torch.where(self.confinement.is_open.along(axis)[side], other, u)

    def _faces(self, value: Callable[[int, int], Tensor]) -> Faces:
        axes = range(self.ndim)
        low, high = [value(axis, 0) for axis in axes], [value(axis, 1) for axis in axes]
        return self._with_ends(Faces(low, high))

    def _with_ends(self, faces: Faces) -> Faces:
        def is_closed(wall: Wall) -> bool:
            return self.conserving or wall.value is None

        faces.ends = tuple((is_closed(p[0]), is_closed(p[1])) if p else None for p in self.walls)
        return faces

    def _may_defer(self, u: Tensor) -> bool:
        if not (self.defers and hooks.is_untracked(u, *self.wall_values())):
            return False
        return u.is_floating_point() and u.ndim == self.ndim + 2

    def _deferred(self, between: Between, u: Tensor) -> Faces:
        whole = u.expand(*u.shape[:2], *self.shape)
        return self._with_ends(DeferredFaces.from_cells(between, whole, self.walls, self.spacing))

    def wall_values(self) -> list[Tensor]:
        walls = [wall for pair in self.walls if pair for wall in pair]
        return [x for wall in walls for x in (wall.value, wall.transfer) if x is not None]

    def wall_laws(self) -> list[Any]:
        return [w.law for pair in self.walls if pair for w in pair if w.law is not None]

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
            signed = _changes_sign(own if isinstance(own, Tensor) else own.low[0])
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
        return advection.upwind(self, u, velocity)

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
        return density.flatten(1).sum(1) * math.prod(self.spacing)

    def coordinates(self) -> list[Tensor]:
        """Cell centres (i + ½)·spacing, one broadcastable tensor per axis."""
        like = self.axis_k2[0]
        cells = [torch.arange(n, dtype=like.dtype, device=like.device) for n in self.shape]
        return [along((cells[a] + 0.5) * h, a, self.ndim) for a, h in enumerate(self.spacing)]

    def poisson(self, source: Tensor) -> Tensor:
        """The v with ∇²v = `source` between this grid's walls, exact for the stencil.

        Where no wall fixes its level, v has the mean 0, and a uniform background takes up whatever
        part of the source cannot leave.
        """
        if self.confinement is not None:
            raise ValueError("grid.poisson solves in the whole box. Use it without a mask.")
        own = Grid.like(source, self.spacing, self.walls)
        if not own.is_sealed:
            source = source - own.laplacian(torch.zeros_like(source))
        k2 = own.spectra.fit(own.k2)
        is_level = k2 <= 1e-13 / max(self.spacing) ** 2
        return own.spectra.filter(source, torch.where(is_level, 0.0, safe_divide(-1 + 0 * k2, k2)))

    # Noise

    def white_noise(self, u: Tensor, variance: Tensor | float) -> Tensor:
        """ξ like `u`, with ⟨ξ(x, t) ξ(x′, t′)⟩ = variance·δ(x − x′)·δ(t − t′)."""
        return noise.on_cells(self, u, variance)

    def conserved_noise(self, u: Tensor, variance: Faces | Tensor | float) -> Tensor:
        """∇·ξ, for a flux ξ whose components are such noise."""
        return self.divergence(noise.on_faces(self, u, variance))

    # Spectra

    @property
    def bases(self) -> str:
        """Names the eigenvectors of the Laplacian along each axis."""
        return " ".join(_basis(pair) for pair in self.walls)

    @property
    def has_dirichlet(self) -> bool:
        return any(wall.kind != "neumann" for pair in self.walls if pair for wall in pair)

    @property
    def is_sealed(self) -> bool:
        """Whether nothing enters or leaves through the boundaries."""
        return not self.wall_values()

    @property
    def k2(self) -> Tensor:
        """The eigenvalues of −`laplacian`, laid out like a spectrum."""
        return total(self.axis_k2) if self.ndim > 1 else self.axis_k2[0].clone()

    def finest_mode(self) -> "Grid":
        """A grid whose `k2` holds the largest eigenvalue alone."""
        peaks = [k2.amax(tuple(range(2, k2.ndim)), keepdim=True) for k2 in self.axis_k2]
        if self.confinement is not None:  # a smooth mask can reach the stencil's bound
            peaks = [
                (k2 > 0).to(k2) * (4 / h**2) for k2, h in zip(peaks, self.spacing, strict=True)
            ]
        return self.of_modes(peaks)

    def of_modes(self, axis_k2: list[Tensor]) -> "Grid":
        """A grid on which to ask a symbol for these eigenvalues."""
        options = self.defers, self.conserving, self.confinement
        return Grid(self.spacing, self.walls, axis_k2, self.spectra, *options)

    def to_spectrum(self, u: Tensor) -> Tensor:
        """Real, orthonormal coefficients in the Laplacian's eigenvectors, shaped like `u`."""
        return self.spectra.orthogonal(u, False)

    def from_spectrum(self, spectrum: Tensor) -> Tensor:
        return self.spectra.orthogonal(spectrum, True)


def plain_grid(u: Tensor, periodic: bool, spacing: float | tuple[float, ...] = 1.0) -> Grid:
    """A grid for an image rather than a state: all axes wrap around, or all walls are closed."""
    ndim = u.ndim - 2
    return Grid.like(u, per_axis(spacing, ndim), (None if periodic else CLOSED,) * ndim)


def _has_robin(pair: Walls) -> bool:
    return pair is not None and "robin" in (pair[0].kind, pair[1].kind)


def _basis(pair: Walls) -> str:
    if _has_robin(pair):  # after a rotation
        return "neumann-neumann"
    return f"{pair[0].kind}-{pair[1].kind}" if pair else "periodic"


def _scaled(u: Tensor, factor: float) -> Tensor:
    return u if factor == 1 else u * factor
