"""Splits a basis matrix into stages of small dense blocks, for the CPU kernel.

Three identities serve every boundary mix, and a search picks the cheapest way to chain them.

- Split (Cooley–Tukey in real arithmetic). With a cell index i = run·j + r,
  cos(θi + φ) = cos(θ·run·j)·cos(θr + φ) − sin(θ·run·j)·sin(θr + φ), and many modes share ±θ·run.
  The sums over j are a shorter transform of the same kind.
- Fold. Over a whole period, cosines see only u(i) + u(−i) and sines only u(i) − u(−i). This halves
  the work where the length is prime.
- Mirror (Makhoul). The even cells, followed by the odd cells' images in the wall, are evenly
  spaced over a whole period. This makes a walled axis as cheap as a periodic one.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from evoxels_nn.backend.bases import Modes, modes

_STORE = 6  # storing a value between stages takes about as long as this many products
_DENSE, _FOLD = 0, -1  # the steps of a recipe; a positive one is a split with that run


class Block(NamedTuple):
    """target[outputs] = weights @ source[inputs]"""

    outputs: np.ndarray
    inputs: np.ndarray
    weights: np.ndarray

    def transposed(self) -> "Block":
        return Block(self.inputs, self.outputs, self.weights.T)


Stages = list[list[Block]]


@lru_cache(maxsize=256)
def cost(name: str, n: int) -> float:
    """The work per value, in products."""
    basis = _mirrored(name, n)[0]
    return _cheapest(basis.period, tuple(basis.wave), n, plain=False)[0] / n


def stages(name: str, n: int, inverse: bool) -> Stages:
    basis, cells, signs = _mirrored(name, n)
    _, recipe = _cheapest(basis.period, tuple(basis.wave), n, plain=False)
    first, *later = _build(basis, n, recipe)

    def on_cells(block: Block) -> Block:
        exists = block.inputs < n  # a run that does not divide n reaches past the end
        inputs = block.inputs[exists]
        return Block(block.outputs, cells[inputs], block.weights[:, exists] * signs[inputs])

    forward = [[on_cells(block) for block in first], *later]
    if inverse:
        return [[block.transposed() for block in stage] for stage in reversed(forward)]
    return forward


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
    sums = [
        [Block(b.outputs * run + r, b.inputs * run + r, b.weights) for r in offsets for b in stage]
        for stage in _build(coarse, -(-n // run), recipe)
    ]
    angles, amplitude = basis.angles(offsets), basis.amplitude[:, None]
    weights = amplitude * np.hstack([np.cos(angles), -np.sign(signed)[:, None] * np.sin(angles)])
    last = []
    for frequency in _distinct(coarse.wave):
        members = np.flatnonzero(abs(signed) == frequency)
        inputs = (np.flatnonzero(coarse.wave == frequency)[:, None] * run + offsets).ravel()
        last.append(Block(members, inputs, weights[members, : len(inputs)]))
    return [*sums, last]
