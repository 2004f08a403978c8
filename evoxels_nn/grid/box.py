"""What a grid knows of its box: the spacing, the walls, and the modes that fit between them."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.transforms.spectra import Spectra
from evoxels_nn.distributed.partition import WHOLE, Partition
from evoxels_nn.grid.arithmetic import total
from evoxels_nn.grid.boundaries import CLOSED, Boundaries, Wall, Walls, walls_at
from evoxels_nn.grid.domain import Domain
from evoxels_nn.grid.faces import at_end
from evoxels_nn.grid.masks import Mask
from evoxels_nn.grid.modes import basis_of


class Box(Domain):
    """The part of `Grid` that holds no stencil."""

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
        partition: Partition = WHOLE,
    ) -> None:
        self.spacing, self.walls, self.axis_k2 = spacing, walls, axis_k2
        self.defers = defers  # whether faces may be `DeferredFaces`
        self.conserving = conserving  # whether every wall is closed to noise
        self.confinement, self._time, self.ndim = mask, time, len(spacing)
        self.partition = partition
        self.shape = partition.whole([k2.shape[2 + axis] for axis, k2 in enumerate(axis_k2)])
        self.held = partition.held(self.shape)  # the part of it in this process
        if spectra is None:
            spectra = Spectra(torch.broadcast_tensors(*axis_k2)[0], self.bases.split())
        self.spectra = spectra
        self._grid_for: Callable[[Tensor], Any] | None = None

    def _another(self, walls: tuple[Walls, ...], axis_k2: list[Tensor], t: Tensor | None) -> Self:
        raise NotImplementedError

    # Variants with other boundary conditions

    def at(self, t: Tensor, u: Tensor) -> Self:
        """The same stencils with the boundary values of this time."""
        grid = self._with_walls(walls_at(self.walls, t, u) if self.wall_laws() else self.walls)
        grid._time = t
        return grid

    def bounded_by(self, bc: Boundaries, field: Tensor) -> Self:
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
    def no_flux(self) -> Self:
        """The same stencils with every wall closed, for a quantity other than the state."""
        return self._with_walls(tuple(CLOSED if pair else None for pair in self.walls))

    @property
    def as_given(self) -> Self:
        """The same stencils with the state's own boundary values, whatever the field."""
        return self._with_walls(self.walls)

    def asking(self, grid_for: Callable[[Tensor], Self]) -> Self:
        """A grid whose operators use the walls of `grid_for(their argument)`."""
        grid = self.as_given
        grid._grid_for = grid_for
        return grid

    def through(self, law: Callable[[Tensor], Tensor], u: Tensor) -> Self:
        """The same stencils with the boundary conditions that `law(u)` inherits from `u`."""
        return self.inheriting([law(state_at(u)) for state_at in self.states_at_walls()])

    def states_at_walls(self) -> list[Callable[[Tensor], Tensor]]:
        """Functions from the state to those states on which `inheriting` needs a derived field."""
        walls = self._walls_with_values()
        states: list[Any] = [partial(wall.state_at, h) for wall, h in walls]
        has_slope = any(wall.sets_slope() for wall, _ in walls)
        return [*states, torch.clone] if has_slope else states

    def inheriting(self, derived: list[Tensor]) -> Self:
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

    def _with_walls(self, walls: tuple[Walls, ...]) -> Self:
        return self._another(walls, self.axis_k2, self._time)

    def wall_values(self) -> list[Tensor]:
        walls = [wall for pair in self.walls if pair for wall in pair]
        return [x for wall in walls for x in (wall.value, wall.transfer) if x is not None]

    def wall_laws(self) -> list[Any]:
        return [w.law for pair in self.walls if pair for w in pair if w.law is not None]

    # Halos

    def at_end(self, axis: int, side: int) -> Tensor:
        """True in the first (`side=0`) or last (`side=1`) layer of cells along an axis."""
        device = self.axis_k2[0].device
        return at_end(self.shape[axis], axis, self.ndim, side, device, self.partition)

    def beyond(self, u: Tensor, axis: int, side: int, at_wall: Tensor | None) -> Tensor:
        """The value in the next cell, or else `at_wall`."""
        shifted = self.partition.shifted(u, axis, self.ndim, side)
        if at_wall is None:
            return shifted
        is_plain = hooks.is_untracked(u, at_wall) and not self.partition.is_split
        if not (is_plain and at_wall.shape == u.shape == (*u.shape[:2], *self.shape)):
            return torch.where(self.at_end(axis, side), at_wall, shifted)
        # Eager code need not pass over the whole copy to change one of its planes.
        shifted.select(2 + axis, -side).copy_(at_wall.select(2 + axis, -side))
        return shifted

    # Spectra

    @property
    def bases(self) -> str:
        """Names the eigenvectors of the Laplacian along each axis."""
        return " ".join(basis_of(pair) for pair in self.walls)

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

    def finest_mode(self) -> Self:
        """A grid whose `k2` holds the largest eigenvalue alone."""
        peaks = [k2.amax(tuple(range(2, k2.ndim)), keepdim=True) for k2 in self.axis_k2]
        peaks[1:] = [self.partition.max(k2) for k2 in peaks[1:]]
        if self.confinement is not None:  # a smooth mask can reach the stencil's bound
            axes = zip(peaks, self.spacing, strict=True)
            peaks = [(k2 > 0).to(k2) * (4 / h**2) for k2, h in axes]
        return self.of_modes(peaks)

    def of_modes(self, axis_k2: list[Tensor]) -> Self:
        """A grid on which to ask a symbol for these eigenvalues."""
        return self._another(self.walls, axis_k2, None)

    def to_spectrum(self, u: Tensor) -> Tensor:
        """Real, orthonormal coefficients in the Laplacian's eigenvectors, laid out like `k2`."""
        return self.spectra.orthogonal(u, False)

    def from_spectrum(self, spectrum: Tensor) -> Tensor:
        return self.spectra.orthogonal(spectrum, True)
