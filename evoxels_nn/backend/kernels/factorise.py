"""Splits a basis matrix into cheap stages, for the CPU kernel.

Three identities serve every boundary mix, and a search picks the cheapest way to chain them.

- Split (Cooley–Tukey in real arithmetic). With a cell index i = run·j + r,
  cos(θi + φ) = cos(θ·run·j)·cos(θr + φ) − sin(θ·run·j)·sin(θr + φ), and many modes share ±θ·run.
  The sums over j are a shorter transform of the same kind.
- Fold. Over a whole period, cosines see only u(i) + u(−i) and sines only u(i) − u(−i). This halves
  the work where the length is prime.
- Mirror (Makhoul). The even cells, followed by the odd cells' images in the wall, are evenly
  spaced over a whole period. This makes a walled axis as cheap as a periodic one.

A length that 4 divides can do better than dense blocks. Its Hartley transform is put together from
four shorter ones by butterflies, and the shortest are sums and differences in registers.
"""

import math
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from evoxels_nn.backend.bases import Modes, modes

_STORE = 6  # storing a value between stages takes about as long as this many products
_DENSE, _FOLD = 0, -1  # the steps of a recipe; a positive one is a split with that run
_IN_REGISTERS = (4, 8, 16)  # lengths of a Hartley transform
_STRUCTURED = _STORE + 2  # the work per value of a block that is not dense


class Kind(IntEnum):
    """Of a stage. `hartley.h` says what all but the first compute."""

    BLOCKS = 0
    SHORTEST = 1
    SHORTEST_MIRRORED = 2
    JOIN_FOUR = 3


class Block(NamedTuple):
    """target[outputs] = weights @ source[inputs]"""

    outputs: np.ndarray
    inputs: np.ndarray
    weights: np.ndarray


class Sweep(NamedTuple):
    """A stage of `run` interleaved transforms of length n. A negative kind is transposed."""

    kind: int
    n: int
    run: int
    weights: np.ndarray


Stage = list[Block] | Sweep
Stages = list[Stage]


@lru_cache(maxsize=256)
def cost(name: str, n: int) -> float:
    """The work per value, in products."""
    return min(_dense_cost(name, n), _hartley_cost(name, n))


def stages(name: str, n: int, inverse: bool) -> Stages:
    is_dense = _dense_cost(name, n) <= _hartley_cost(name, n)
    forward = _dense_stages(name, n) if is_dense else _hartley_stages(name, n)
    if inverse:
        return [_transposed(stage) for stage in reversed(forward)]
    return forward


def _transposed(stage: Stage) -> Stage:
    if isinstance(stage, Sweep):
        return stage._replace(kind=-stage.kind)
    return [Block(block.inputs, block.outputs, block.weights.T) for block in stage]


def _interleaved(stage: Stage, run: int) -> Stage:
    """The same stage for `run` lines, whose rows take turns."""
    if isinstance(stage, Sweep):
        return stage._replace(run=stage.run * run)
    return [
        Block(b.outputs * run + r, b.inputs * run + r, b.weights) for r in range(run) for b in stage
    ]


def _dense_cost(name: str, n: int) -> float:
    basis = _mirrored(name, n)[0]
    return _cheapest(basis.period, tuple(basis.wave), n, plain=False)[0] / n


def _dense_stages(name: str, n: int) -> Stages:
    basis, cells, signs = _mirrored(name, n)
    _, recipe = _cheapest(basis.period, tuple(basis.wave), n, plain=False)
    return _on_cells(_build(basis, n, recipe), cells, signs)


def _on_cells(factors: Stages, cells: np.ndarray, weights: np.ndarray) -> Stages:
    """The same factors for weighted inputs, which may be in the order of `_mirrored`."""
    first, *later = factors
    if isinstance(first, Sweep):
        kind = Kind.SHORTEST if cells[1] == 1 else Kind.SHORTEST_MIRRORED
        halves = weights[[cells[0], cells[len(cells) // 2]]]
        return [first._replace(kind=kind, weights=first.weights * halves), *later]

    def reading_cells(block: Block) -> Block:
        exists = block.inputs < len(cells)  # a run that does not divide n reaches past the end
        inputs = block.inputs[exists]
        return Block(block.outputs, cells[inputs], block.weights[:, exists] * weights[inputs])

    return [[reading_cells(block) for block in first], *later]


def _hartley_cost(name: str, n: int) -> float:
    if n % 4 or name not in ("periodic", "neumann-neumann", "face-face"):
        return math.inf
    if name != "periodic":
        return cost("periodic", n) + 2 + _STORE
    return _STRUCTURED + (0 if n in _IN_REGISTERS else cost(name, n // 4))


def _hartley_stages(name: str, n: int) -> Stages:
    if name != "periodic":
        basis, cells, signs = _mirrored(name, n)
        return [*_on_cells(stages("periodic", n, False), cells, signs), _from_hartley(basis, n)]
    if n in _IN_REGISTERS:
        return [Sweep(Kind.SHORTEST, n, 1, np.full(2, n**-0.5))]
    quarters = [_interleaved(stage, 4) for stage in stages(name, n // 4, False)]
    angles = 2 * np.pi / n * np.outer(np.arange(1, (n // 4 + 1) // 2), [1, 2, 3])
    turns = np.stack([np.cos(angles), np.sin(angles)], -1).ravel()
    return [*_on_cells(quarters, np.arange(n), np.full(n, 0.5)), Sweep(Kind.JOIN_FOUR, n, 1, turns)]


def _from_hartley(basis: Modes, n: int) -> list[Block]:
    """Each mode of whole waves is a mixture of the two Hartley modes of its frequency."""
    frequency = basis.wave * n // basis.period % n
    hartley, cells, blocks = modes("periodic", n), np.arange(n), []
    ours, theirs = basis.sampled(cells), hartley.sampled(cells)
    for k in range(n // 2 + 1):
        inputs = _distinct([k, -k % n])
        outputs = np.flatnonzero((frequency == k) | (frequency == n - k))
        blocks.append(Block(outputs, inputs, np.einsum("oi,ki->ok", ours[outputs], theirs[inputs])))
    return blocks


def _distinct(values: ArrayLike) -> np.ndarray:
    """`np.unique`, whose first call spends 30 ms on imports."""
    return np.array(sorted(set(np.ravel(values).tolist())))


def _mirrored(name: str, n: int) -> tuple[Modes, np.ndarray, np.ndarray]:
    """The modes over reordered cells, that order, and the sign that each cell takes."""
    basis, cells, high_wall = modes(name, n), np.arange(n), name.split("-")[-1]
    if high_wall not in ("neumann", "face"):
        return basis, cells, np.ones(n)
    order = np.concatenate([cells[::2], cells[1::2][::-1]])
    signs = (-1.0) ** order if high_wall == "face" else np.ones(n)
    return basis._replace(period=basis.period // 2), order, signs


def _coarse(period: int, wave: np.ndarray, run: int) -> tuple[Modes, np.ndarray]:
    """The plain cosines and sines over every `run`th cell, and each mode's signed wave there."""
    frequency = wave * run % period
    common = int(np.gcd.reduce(frequency, initial=period))
    period, frequency = period // common, frequency // common
    signed = np.where(2 * frequency > period, frequency - period, frequency)
    cosines = _distinct(abs(signed))
    sines = cosines[2 * cosines % period != 0]  # the others vanish on every cell
    phase = np.repeat([0, -np.pi / 2], [len(cosines), len(sines)])
    return Modes(period, np.concatenate([cosines, sines]), phase, np.ones(len(phase))), signed


@lru_cache(maxsize=512)
def _cheapest(
    period: int, wave: tuple[int, ...], n: int, plain: bool
) -> tuple[float, tuple[int, ...]]:
    """The least work for these modes over n cells, and the recipe that takes it."""
    rows = len(wave)
    options: list[tuple[float, tuple[int, ...]]] = [(rows * (n + _STORE), (_DENSE,))]
    if plain and period == n:
        options.append((n * (2 + _STORE) + rows * (n / 2 + _STORE), (_FOLD,)))
    for run in range(2 if plain else 1, n // 2 + 1):
        if period % run == 0:
            coarse, _ = _coarse(period, np.array(wave), run)
            work, recipe = _cheapest(coarse.period, tuple(coarse.wave), -(-n // run), True)
            options.append((run * work + rows * (2 * run + _STORE), (run, *recipe)))
    return min(options)


def _build(basis: Modes, n: int, recipe: tuple[int, ...]) -> Stages:
    if recipe[0] == _DENSE:
        return [[Block(np.arange(len(basis.wave)), np.arange(n), basis.sampled(np.arange(n)))]]
    return _fold(basis, n) if recipe[0] == _FOLD else _split(basis, n, recipe[0], recipe[1:])


def _fold(basis: Modes, n: int) -> Stages:
    even, odd = np.arange(n // 2 + 1), np.arange(1, (n + 1) // 2)
    pairs = [_distinct([i, -i % n]) for i in even]  # the sum goes to i, the difference to −i
    butterfly = np.array([[1.0, 1.0], [1.0, -1.0]])
    cosines, sines = np.flatnonzero(basis.phase == 0), np.flatnonzero(basis.phase)
    return [
        [Block(pair, pair, butterfly[: len(pair), : len(pair)]) for pair in pairs],
        [
            Block(cosines, even, basis.sampled(even)[cosines]),
            Block(sines, n - odd, basis.sampled(odd)[sines]),
        ],
    ]


def _split(basis: Modes, n: int, run: int, recipe: tuple[int, ...]) -> Stages:
    coarse, signed = _coarse(basis.period, basis.wave, run)
    offsets = np.arange(run)
    sums = [_interleaved(stage, run) for stage in _build(coarse, -(-n // run), recipe)]
    angles, amplitude = basis.angles(offsets), basis.amplitude[:, None]
    weights = amplitude * np.hstack([np.cos(angles), -np.sign(signed)[:, None] * np.sin(angles)])
    last = []
    for frequency in _distinct(coarse.wave):
        members = np.flatnonzero(abs(signed) == frequency)
        inputs = (np.flatnonzero(coarse.wave == frequency)[:, None] * run + offsets).ravel()
        last.append(Block(members, inputs, weights[members, : len(inputs)]))
    return [*sums, last]
