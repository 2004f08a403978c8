"""The finite-volume and spectral operators that equations are written with."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.bases import eigenvalues
from evoxels_nn.backend.devices import constant, is_known_false
from evoxels_nn.backend.spectra import Spectra
from evoxels_nn.grid.boundaries import CLOSED, Wall, Walls
from evoxels_nn.grid.deferred import Between, DeferredFaces
from evoxels_nn.grid.faces import Faces, along, at_end
from evoxels_nn.inputs import per_axis


def total(terms: Sequence[Tensor]) -> Tensor:
    return reduce(torch.add, terms)


def safe_divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, for a numerator that vanishes with the denominator; 0/0 has a finite slope."""
    return numerator / torch.where(denominator == 0, 1.0, denominator)


def safe_sqrt(square: Tensor) -> Tensor:
    """The square root, with slope 0 instead of infinity at 0."""
    flat = square <= torch.finfo(square.dtype).tiny
    return torch.where(flat, 0.0, torch.where(flat, 1.0, square).sqrt())


def harmonic_mean(a: Tensor, b: Tensor) -> Tensor:
    return 2 * a * safe_divide(b, a + b)  # in this order, since a * b underflows in SI units


def _changes_sign(field: Tensor) -> Tensor:
    space = tuple(range(2, field.ndim))
    return (field.amin(space, keepdim=True) < 0) & (field.amax(space, keepdim=True) > 0)


def _mean_by_sign(signed: Tensor, a: Tensor, b: Tensor) -> Tensor:
    harmonic = harmonic_mean(torch.where(signed, 0.0, a), torch.where(signed, 0.0, b))
    return torch.where(signed, (a + b) / 2, harmonic)


class Grid:
    """Second-order operators for one state shape, spacing and set of boundaries.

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
    ) -> None:
        self.spacing, self.walls, self.axis_k2 = spacing, walls, axis_k2
        self.defers = defers  # whether faces may be `DeferredFaces`
        self.conserving = conserving  # whether every wall is closed to noise
        self.ndim = len(spacing)
        self.shape = tuple(k2.numel() for k2 in axis_k2)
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
        return Grid(spacing, walls, axis_k2, Spectra(u, bases))

    # Variants with other boundary conditions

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
        has_slope = any(wall.kind == "neumann" for wall, _ in walls)
        return [*states, torch.clone] if has_slope else states

    def inheriting(self, derived: list[Tensor]) -> "Grid":
        """The stencils for a field whose values on the `states_at_walls` are `derived`."""
        sources = self._walls_with_values()

        def inherited(wall: Wall, h: float) -> Wall:
            for (source, spacing), value in zip(sources, derived, strict=False):
                if source.value is wall.value and source.kind == wall.kind and spacing == h:
                    is_slope = wall.kind == "neumann"
                    return Wall(wall.kind, (value - derived[-1]) / h if is_slope else value)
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
                known = [w.kind for w, s in found if w.value is wall.value and s == h]
                if wall.value is not None and wall.kind not in known:
                    found.append((wall, h))
        return found

    def _with_walls(self, walls: tuple[Walls, ...]) -> "Grid":
        return Grid(self.spacing, walls, self.axis_k2, self.spectra, self.defers, self.conserving)

    # Halos

    def at_end(self, axis: int, side: int) -> Tensor:
        """True in the first (`side=0`) or last (`side=1`) layer of cells along an axis."""
        return at_end(self.shape[axis], axis, self.ndim, side, self.axis_k2[0].device)

    def _beyond(self, u: Tensor, axis: int, side: int, at_wall: Tensor | None) -> Tensor:
        shifted = u.roll(1 - 2 * side, axis - self.ndim)
        return (
            shifted if at_wall is None else torch.where(self.at_end(axis, side), at_wall, shifted)
        )

    def neighbour(self, u: Tensor, axis: int, side: int) -> Tensor:
        """The value in the cell below (`side=0`) or above (`side=1`), or its ghost at a wall."""
        if self._grid_for is not None:
            return self._grid_for(u).neighbour(u, axis, side)
        pair = self.walls[axis]
        return self._beyond(
            u, axis, side, pair[side].ghost(u, self.spacing[axis]) if pair else None
        )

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
        return [w.value for pair in self.walls if pair for w in pair if w.value is not None]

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
            return mean(near, self._beyond(far, axis, side, near if self.walls[axis] else None))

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

    # Faces to cells

    def divergence(self, flux: Faces) -> Tensor:
        """The net outflow per volume."""
        return flux.agreed().summed(torch.sub, [1 / h for h in self.spacing])

    def to_cells(self, faces: Faces) -> list[Tensor]:
        """The mean of each cell's two faces, per axis: of `gradient(u)`, the central gradient."""
        return [torch.add(*faces.along(axis)) * 0.5 for axis in range(self.ndim)]

    def sum_to_cells(self, faces: Faces) -> Tensor:
        """The sum of `to_cells` over the axes: of a product of two vectors, their dot product."""
        return faces.summed(torch.add, [1.0] * self.ndim) * 0.5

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
        if self.walls[axis]:
            span = torch.where(self.at_end(axis, 0) | self.at_end(axis, 1), 2 * span, span)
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
        """The integral over space, summed over channels: `(batch,)`."""
        return density.flatten(1).sum(1) * math.prod(self.spacing)

    def coordinates(self) -> list[Tensor]:
        """Cell centres (i + ½)·spacing, one broadcastable tensor per axis."""
        return [
            (torch.arange(k2.numel(), dtype=k2.dtype, device=k2.device).view_as(k2) + 0.5) * h
            for k2, h in zip(self.axis_k2, self.spacing, strict=True)
        ]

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
        peaks = [k2.amax(tuple(range(k2.ndim)), keepdim=True) for k2 in self.axis_k2]
        return Grid(self.spacing, self.walls, peaks, self.spectra, self.defers)

    def to_spectrum(self, u: Tensor) -> Tensor:
        """Real, orthonormal coefficients in the Laplacian's eigenvectors, shaped like `u`."""
        return self.spectra.orthogonal(u, False)

    def from_spectrum(self, spectrum: Tensor) -> Tensor:
        return self.spectra.orthogonal(spectrum, True)


def plain_grid(u: Tensor, periodic: bool, spacing: float | tuple[float, ...] = 1.0) -> Grid:
    """A grid for an image rather than a state: all axes wrap around, or all walls are closed."""
    ndim = u.ndim - 2
    return Grid.like(u, per_axis(spacing, ndim), (None if periodic else CLOSED,) * ndim)


def _basis(pair: Walls) -> str:
    return f"{pair[0].kind}-{pair[1].kind}" if pair else "periodic"


def _scaled(u: Tensor, factor: float) -> Tensor:
    return u if factor == 1 else u * factor
