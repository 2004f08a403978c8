"""Splits a basis matrix into two stages of small dense blocks, for the CPU kernel.

Write a cell index as i = run·j + r. Then cos(θi + φ) = cos(θ·run·j)·cos(θr + φ) −
sin(θ·run·j)·sin(θr + φ), and many modes share ±θ·run modulo 2π. The first stage sums over j once
per shared frequency, the second over r for each mode. This is one Cooley–Tukey split in real
arithmetic. It costs about √(8n) products per value (√(16n) between walls) in place of n, and
serves every boundary mix alike.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from evoxels_nn.grid.bases import Modes, modes


class Block(NamedTuple):
    """target[outputs] = weights @ source[inputs]"""

    outputs: np.ndarray
    inputs: np.ndarray
    weights: np.ndarray

    def transposed(self) -> "Block":
        return Block(self.inputs, self.outputs, self.weights.T)


def _shared_frequency(basis: Modes, run: int) -> tuple[np.ndarray, np.ndarray]:
    """Each mode's frequency over j, folded to be non-negative, and the sign that folding gave."""
    frequency = basis.wave * run % basis.period
    folded = np.minimum(frequency, basis.period - frequency)
    return folded, np.where(folded == frequency, 1.0, -1.0)


@lru_cache(maxsize=256)
def best_split(name: str, n: int) -> tuple[int, int]:
    """The products per value and the run length that needs the fewest; run 0 means no split."""
    basis = modes(name, n)
    options = [(n, 0)]
    for run in range(2, n // 2 + 1):
        if basis.period % run == 0:
            sums = 2 * len(np.unique(_shared_frequency(basis, run)[0]))
            options.append((sums + 2 * run, run))
    return min(options)


def stages(name: str, n: int, inverse: bool) -> list[list[Block]]:
    basis, (_, run) = modes(name, n), best_split(name, n)
    cells = np.arange(n)
    forward = _split(basis, run) if run else [[Block(cells, cells, basis.matrix())]]
    if inverse:
        return [[block.transposed() for block in stage] for stage in reversed(forward)]
    return forward


def _split(basis: Modes, run: int) -> list[list[Block]]:
    n, offsets = len(basis.wave), np.arange(run)
    folded, sign = _shared_frequency(basis, run)
    fine_angles = basis.angles(offsets)
    coarse_rows: list[np.ndarray] = []
    second = []
    for frequency in np.unique(folded):
        members = np.flatnonzero(folded == frequency)
        coarse = 2 * np.pi * (frequency * np.arange(-(-n // run)) % basis.period) / basis.period
        start = len(coarse_rows) * run
        coarse_rows.append(np.cos(coarse))
        weights = np.cos(fine_angles[members])
        if 2 * frequency % basis.period:  # otherwise the sine vanishes on every j
            coarse_rows.append(np.sin(coarse))
            weights = np.hstack([weights, -sign[members, None] * np.sin(fine_angles[members])])
        inputs = np.arange(start, len(coarse_rows) * run)
        second.append(Block(members, inputs, basis.amplitude[members, None] * weights))
    sums = np.array(coarse_rows)
    first = []
    for offset in offsets:
        cells = np.arange(offset, n, run)
        first.append(Block(np.arange(len(sums)) * run + offset, cells, sums[:, : len(cells)]))
    return [first, second]
