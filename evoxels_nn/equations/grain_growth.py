"""The multi-phase field for any number of grains."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.buffers import pooled, temporary
from evoxels_nn.backend.compile.compilation import Compiler
from evoxels_nn.backend.devices import can_read
from evoxels_nn.distributed.split_call import on_each_slab
from evoxels_nn.equations.coefficients import Coefficient, Coefficients, resolve
from evoxels_nn.equations.definition import Diagnostic
from evoxels_nn.equations.multi_phase import ManyPhases, as_tensor, check_labels, check_symmetric
from evoxels_nn.equations.system import System
from evoxels_nn.grid import Grid
from evoxels_nn.grid.boundaries import BoundarySpec
from evoxels_nn.grid.sparse.chunks import chunks, is_worth_cutting
from evoxels_nn.grid.sparse.slots import (
    LARGEST_ID,
    SlotGrid,
    by_rows,
    matched,
    nearest_ids,
    new_by_rows,
    refreshed,
)
from evoxels_nn.inputs import Spacing, as_count, as_state, is_split
from evoxels_nn.laws.schedule import Schedule
from evoxels_nn.laws.signatures import NAMES_OF_TIME, open_arguments

_SLOTS = {1: 4, 2: 6, 3: 8}  # by the number of axes
_MOST_SLOTS = 64
_PAIRED = ("gamma", "mobility")
_LONGEST_STEP = 4.0  # Mγ·dt/h²; a slot changes hands once per step
_CROWDED, _CROWDED_SHARE = 0.03, 0.005  # a fraction in the weakest slot, and of the voxels


class GrainGrowth(ManyPhases, built_in=True):
    """The equation of `MultiPhaseField`, where each voxel lists only the grains around it.

    The state is `(batch, 2·slots, *space)`: the fractions, and then the ids of their grains. Make
    it with `from_labels`, and step it with `RKC`. Its cost does not depend on the number of grains.

    Args:
        epsilon: ε, the interface width, in the unit of `spacing`.
        gamma: γ, the energy of a boundary. It is one coefficient for all, a symmetric table
            `(ids, ids)` or `(batch, ids, ids)`, or a differentiable function `gamma(a, b)` of two
            integer tensors of ids, with a < b. One whose second argument is called `t` is a law.
        mobility: M, in the same forms.
        slots: the grains per voxel, by default 6 in 2D and 8 in 3D.
        spacing: the voxel size.
        bc: "periodic" or "neumann".

    >>> angle = torch.rand(200, requires_grad=True)
    >>> pde = enn.GrainGrowth(gamma=lambda a, b: 0.7 + 0.3 * torch.sin(angle[a] - angle[b]) ** 2)
    >>> start = pde.from_labels(100 + enn.synthetic.voronoi((32, 32), grains=5).tensor())
    >>> pde.to_labels(enn.Rollout(enn.RKC(pde, dt=0.5), steps=4)(start)).unique()
    tensor([100, 101, 102, 103, 104])
    """

    is_confined = False
    _stiffness_varies = True
    _eager_cost = 4.0

    def __init__(
        self,
        epsilon: Coefficient = 3.0,
        gamma: Coefficient | list[list[float]] = 1.0,
        mobility: Coefficient | list[list[float]] = 1.0,
        slots: int | None = None,
        spacing: Spacing = 1.0,
        bc: BoundarySpec = "periodic",
    ) -> None:
        if slots is not None and as_count("slots", slots, least=2) > _MOST_SLOTS:
            raise ValueError(f"slots counts the grains in one voxel. Give at most {_MOST_SLOTS}.")
        super().__init__(
            epsilon=epsilon,
            gamma=as_tensor(gamma),
            mobility=as_tensor(mobility),
            channels=2 * (slots or _SLOTS[3]),
            spacing=spacing,
            bc=bc,
        )
        self.slots = slots
        for name in _PAIRED:
            if _is_table(value := getattr(self, name)):
                check_symmetric(name, value)

    def rhs(self, phi: Tensor, t: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        return super().rhs(phi, t, SlotGrid(grid, c.ids, phi), c)

    def _energy_density(self, phi: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        return super()._energy_density(phi, SlotGrid(grid, c.ids, phi), c)

    def from_labels(self, labels: Tensor) -> Tensor:
        """The state for grain ids `(batch, 1, *space)`, which are any whole numbers."""
        check_labels(labels)
        dtype = torch.float64 if labels.dtype == torch.float64 else torch.float32
        return self._on_grid(self._from_labels, labels.to(dtype))

    def _from_labels(self, labels: Tensor, grid: Grid) -> Tensor:
        if not ((labels % 1 == 0) & (labels.abs() <= LARGEST_ID)).all():
            raise ValueError(
                f"Grain ids must be whole numbers up to {LARGEST_ID}. Number the grains anew, with "
                "labels.unique(return_inverse=True)[1]."
            )
        ids = nearest_ids(labels.detach(), self.slots or _SLOTS[labels.ndim - 2], grid)
        state = ids.new_zeros(len(ids), 2 * ids.shape[1], *ids.shape[2:])
        state[:, 0], state[:, ids.shape[1] :] = 1, ids
        return state

    def to_labels(self, state: Tensor) -> Tensor:
        """The id of the largest fraction, `(batch, 1, *space)`."""
        if is_split(state):
            return on_each_slab(self.to_labels, state)
        phi, ids = _parts(self.as_state(state))
        return ids.gather(1, phi.argmax(1, keepdim=True)).long()

    def fractions(self, state: Tensor, ids: Sequence[int] | Tensor) -> Tensor:
        """The fields of these grains, `(batch, len(ids), *space)`, for a loss or a picture."""
        if is_split(state):
            return on_each_slab(self.fractions, state, ids)
        phi, listed = _parts(self.as_state(state))
        wanted = torch.as_tensor(ids).to(phi).view([1, -1] + [1] * (phi.ndim - 2))
        return matched(wanted, listed, phi)

    def as_state(self, u: Tensor) -> Tensor:
        if getattr(u, "dtype", None) in (torch.float16, torch.bfloat16):
            raise TypeError(
                "Half precision cannot hold the grains' ids. Keep the state in float32."
            )
        u = as_state(u, "GrainGrowth", None)
        if u.shape[1] != 2 * (self.slots or max(u.shape[1] // 2, 2)):
            raise ValueError(
                f"GrainGrowth expects (batch, 2·slots, *space), got {tuple(u.shape)}. Make the "
                "state with from_labels."
            )
        return u

    def _system(self, u: Tensor, grid: Grid, given: dict[str, Any]) -> System:
        if not grid.is_sealed:
            raise ValueError('A wall cannot give a value to every grain. Use bc="neumann".')
        return _Lists(self, grid, u, given)

    def _check_run(self, u: Tensor, grid: Grid, c: Coefficients, duration: Tensor) -> None:
        ids = torch.func.debug_unwrap(c.ids).unbind(-1 - grid.ndim)
        if (ids[0] == ids[-1]).any():
            raise ValueError("This is not a state of GrainGrowth. Make one with from_labels.")


class _Lists(System):
    """Steppers see the fractions alone. Before each step the lists follow the boundaries."""

    has_spectrum = False

    def __init__(self, pde: GrainGrowth, grid: Grid, u: Tensor, given: dict[str, Any]) -> None:
        pairs = {name: as_tensor(given[name]) for name in _PAIRED}
        self._pairs = {n: v for n, v in pairs.items() if _is_of_pairs(v)}
        plain = {n: resolve(n, v, u[:, :1]) for n, v in given.items() if n not in self._pairs}
        super().__init__(pde, grid, {**plain})
        self._refresh: Callable[..., tuple[Tensor, Tensor]] = _refreshed
        self._rate_of: Callable[..., Tensor] = _rate
        ids = _parts(u)[1]
        for name, value in self._pairs.items():
            if isinstance(value, Tensor) and can_read(u):
                _check_table(name, value, ids, grid)
        self._list(ids)

    def _list(self, ids: Tensor) -> None:
        self.values["ids"] = ids
        for name, value in self._pairs.items():
            self.values[f"{name}_matrix"] = matrix = _matrix(value, ids, self.grid)
            self.values[name] = self.grid.peak(matrix.flatten(1, 2)).amax(1, keepdim=True)

    def for_scheme(self, compiler: Compiler) -> Compiler:
        self._refresh, self._rate_of = (compiler.choose(f, 5) for f in (_refreshed, _rate))
        return dataclasses.replace(compiler, mode=False)

    def _rate(self, u: Tensor, t: Tensor) -> Tensor:
        if not (hooks.is_untracked(u, *self.tensors()) and is_worth_cutting(self.grid, u)):
            return self._rate_on(self.grid, self.values, u, t)
        rate = pooled(u)
        for chunk in chunks(self.grid, u):
            values = {name: chunk.of(value) for name, value in self.values.items()}
            chunk.put(self._rate_on(chunk.grid, values, chunk.of(u), t), rate)
        return rate

    def _rate_on(self, grid: Grid, values: dict[str, Any], u: Tensor, t: Tensor) -> Tensor:
        if self._rate_of is not _rate:
            u = by_rows(u)
            values = {name: _laid_out(name, value) for name, value in values.items()}
        return self._rate_of(System(self.pde, grid, values), u, t)

    def evolving(self, state: Tensor) -> Tensor:
        return state.chunk(2, 1)[0]

    def begin_step(self, state: Tensor) -> Tensor:
        for name in ("ids", "gamma_matrix", "mobility_matrix"):  # frees their memory
            self.values.pop(name, None)
        if hooks.is_untracked(state) and is_worth_cutting(self.grid, state):
            new = pooled if self._refresh is _refreshed else new_by_rows
            phi, ids = map(new, state.chunk(2, 1))
            for chunk in chunks(self.grid, state):
                parts = self._refreshed_on(chunk.grid, chunk.of(state))
                chunk.put(parts[0], phi)
                chunk.put(parts[1], ids)
        else:
            phi, ids = self._refreshed_on(self.grid, state)
        self._list(ids.detach())
        return phi

    def _refreshed_on(self, grid: Grid, state: Tensor) -> tuple[Tensor, Tensor]:
        return self._refresh(grid, state if self._refresh is _refreshed else by_rows(state))

    def end_step(self, u: Tensor) -> Tensor:
        ids: Any = self.values["ids"]
        if not hooks.is_untracked(u):
            return torch.cat([u, ids], 1)
        state = temporary(u, (len(u), 2 * u.shape[1], *u.shape[2:]))
        return torch.cat([u, ids], 1, out=state)

    def rate_of_state(self, state: Tensor, t: Tensor) -> Tensor:
        rate = self.rhs(self.evolving(state), t)
        return torch.cat([rate, torch.zeros_like(rate)], 1)

    def diagnose_start(self, u: Tensor, t: Tensor, dt: Tensor) -> list[Diagnostic]:
        values: Any = self.values
        c = self.coefficients(u, t)
        reach = dt * c.gamma * c.mobility / min(self.grid.spacing) ** 2
        text = "Boundaries outrun the lists of grains in one step. Lower dt (now {dt:g})."
        found = [Diagnostic(reach.amax() > _LONGEST_STEP, text)]
        for name in self._pairs:
            text = f"{name} is negative for some pair of grains. Give values of 0 or more."
            found.append(Diagnostic(values[f"{name}_matrix"].amin() < 0, text))
        return found

    def diagnose_result(self, state: Tensor) -> list[Diagnostic]:
        phi, ids = _parts(state)
        if phi.shape[1] == 2 and can_read(state):
            has_third_grain = state.new_tensor(len(ids.unique()) > 3, dtype=torch.bool)
            if not self.grid.any(has_third_grain):
                return []
        is_full = phi.amin(1, keepdim=True) > _CROWDED
        crowded = self.grid.mean(is_full.float()).mean() > _CROWDED_SHARE
        text = "More grains meet than a voxel has slots. Raise slots, or upsample."
        return [Diagnostic(crowded, text)]


def _parts(state: Tensor) -> tuple[Tensor, Tensor]:
    phi, ids = state.chunk(2, 1)
    return phi, ids.detach().round()


def _refreshed(grid: Grid, state: Tensor) -> tuple[Tensor, Tensor]:
    phi, ids = refreshed(grid, *_parts(state))
    return (by_rows(phi), by_rows(ids)) if torch.compiler.is_compiling() else (phi, ids)


def _rate(system: System, phi: Tensor, t: Tensor) -> Tensor:
    rate = system.rhs(phi, t)
    return by_rows(rate) if torch.compiler.is_compiling() else rate


def _laid_out(name: str, value: Any) -> Any:
    """Alike for every chunk, so that all share their compiled code."""
    if not (isinstance(value, Tensor) and value.ndim):
        return value
    return by_rows(value) if name == "ids" else value.flatten().view(value.shape)


def _is_of_pairs(value: Any) -> bool:
    """A function takes two ids, unless it asks for the time by name."""
    if not callable(value):
        return _is_table(value)
    is_timed = any(name in NAMES_OF_TIME for name in open_arguments(value)[1:2])
    return not (is_timed or isinstance(value, Schedule))


def _is_table(value: Any) -> bool:
    is_flat = isinstance(value, Tensor) and 2 <= value.ndim <= 3
    return is_flat and value.shape[-1] == value.shape[-2] > 1


def _check_table(name: str, table: Tensor, ids: Tensor, grid: Grid) -> None:
    listed = torch.func.debug_unwrap(ids)
    is_beyond = ((listed < 0) & (listed >= -LARGEST_ID)) | (listed >= table.shape[-1])
    if grid.any(is_beyond):
        raise ValueError(
            f"The {name} table is indexed by grain id and covers 0 to {table.shape[-1] - 1}, but "
            f"the ids run from {listed[listed >= -LARGEST_ID].min():.0f} to {listed.max():.0f}. "
            f"Number the grains from 0, or give a function {name}(a, b)."
        )


def _matrix(pairs: Any, ids: Tensor, grid: Grid) -> Tensor:
    """`(batch, slots, slots, *space)`, and 0 for a slot with itself or with an empty one."""
    is_used = ids >= -LARGEST_ID
    highest = grid.peak(ids).amax(1, keepdim=True)
    lowest = grid.minimum(torch.where(is_used, ids, highest)).amin(1).long()
    highest = highest[:, 0].long()
    count, numbers = ids.shape[1], ids.long()
    rows = [[torch.zeros_like(ids[:, 0])] * count for _ in range(count)]
    for i in range(count):
        for j in range(i):
            a, b, is_pair = numbers[:, i], numbers[:, j], is_used[:, i] & is_used[:, j]
            # The others get a true pair, since a law of misorientation may be NaN for equal ids.
            low = torch.where(is_pair, torch.minimum(a, b), lowest)
            high = torch.where(is_pair, torch.maximum(a, b), highest)
            rows[i][j] = rows[j][i] = torch.where(is_pair, _of_pair(pairs, low, high).to(ids), 0.0)
    return torch.stack([entry for row in rows for entry in row], 1).unflatten(1, (count, count))


def _of_pair(pairs: Any, a: Tensor, b: Tensor) -> Tensor:
    if callable(pairs):
        value = torch.as_tensor(pairs(a, b), device=a.device)
        if value.ndim and value.shape != a.shape:
            raise ValueError(
                f"A function of two ids must return their shape, {tuple(a.shape)}, and gave "
                f"{tuple(value.shape)}. Index with them, as in angle[a] - angle[b]."
            )
        return value
    table = pairs.to(a.device).reshape(-1, *pairs.shape[-2:])
    sample = torch.arange(len(table), device=a.device).view([-1] + [1] * (a.ndim - 1))
    return (table[sample, a, b] + table[sample, b, a]) / 2
