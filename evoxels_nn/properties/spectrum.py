"""The admittance at every frequency, from a few real solves.

(K + iωc)u = c is projected on a small basis. Each new vector corrects the projection's solution at
one real shift s in place of iω, so it comes from the same solver as τ. Sweeps of shifts go on until
the admittance stops changing. Its error is quadratic in that of u.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.errors import ConvergenceError
from evoxels_nn.grid.arithmetic import total
from evoxels_nn.properties.charging import Charging
from evoxels_nn.solvers.base import solve

_ROUGH = 0.1  # a correction need not be exact: the next sweep takes up what it leaves
_MOST_SWEEPS = 24
_PIECE = 2**13
_GOLDEN = (math.sqrt(5) - 1) / 2  # each sweep then falls between the earlier ones


def _eigh(matrix: np.ndarray) -> list[np.ndarray]:
    """NumPy's would wake threads of its own, which then spin on the solver's cores."""
    return [part.numpy() for part in torch.linalg.eigh(torch.from_numpy(matrix))]


class Projection:
    """For one sample. Vectors hold only the voxels that conduct, and products are in float64."""

    def __init__(self, problem: Charging, capacity: Tensor, max_iterations: int) -> None:
        self._problem, self._capacity, self._most = problem, capacity, max_iterations
        self._precise = Charging(problem.diffusivity.double(), problem.grid.spacing, False)
        self._places = problem.diffusivity.flatten().nonzero()[:, 0]
        self._c = capacity.flatten()[self._places].double()
        self.vectors: list[Tensor] = []
        self._gram, self._load = np.zeros((2, 0, 0)), np.zeros(0)  # of K and c; of the source
        self.iterations = 0

    def spread(self, values: Tensor) -> Tensor:
        volume = values.new_zeros(self._capacity.numel())
        return volume.index_copy_(0, self._places, values).view_as(self._capacity)

    def _pieces(self) -> Iterator[tuple[slice, Tensor]]:
        """The basis in float64, a few voxels at a time."""
        for start in range(0, len(self._c), _PIECE):
            part = slice(start, start + _PIECE)
            yield part, torch.stack([vector[part] for vector in self.vectors]).double()

    def _stiffness(self, values: Tensor) -> Tensor:
        return self._precise.respond(self.spread(values))[0].flatten()[self._places].neg_()

    def coefficients(self, shifts: np.ndarray) -> np.ndarray:
        """Of u in the basis, `(shifts, vectors)`."""
        stiffness, mass = self._gram
        values, modes = _eigh(stiffness)
        kept = values > 1e-13 * values.max()
        unit = modes[:, kept] / np.sqrt(values[kept])
        times, turn = _eigh(unit.T @ mass @ unit)
        modes = unit @ turn
        return (self._load @ modes / (1 + np.outer(shifts, times.clip(0)))) @ modes.T

    def admittance(self, frequencies: np.ndarray) -> np.ndarray:
        s, voxels = 1j * frequencies, self._capacity.numel()
        return s * (self._c.sum().item() - s * (self.coefficients(s) @ self._load)) / voxels

    def correct(self, shift: float, rtol: float, guess: Tensor | None = None) -> None:
        u = torch.zeros_like(self._c)
        weights = self.coefficients(np.array([shift]))[0] if self.vectors else []
        for part, basis in self._pieces() if self.vectors else ():
            u[part] = u.new_tensor(weights) @ basis
        residual = self._stiffness(u).neg_().add_(self._c).addcmul_(self._c, u, value=-shift)
        if not (largest := residual.abs().max()) > 0:
            return
        source = self.spread((residual / largest).to(self._capacity.dtype))
        del u, residual
        self._problem.aim(source, shift * self._capacity if shift else None)
        guess = torch.zeros_like(source) if guess is None else guess
        _, found, outcome = solve(self._problem, guess, rtol, self._most)
        self.iterations += int(outcome.iterations.sum())
        self._add(found.flatten()[self._places])

    def _add(self, vector: Tensor) -> None:
        pushed = self._stiffness(vector.double())
        norm = (pushed @ vector.double()).sqrt().item()
        # A power of two changes no digit, so `pushed` stays exact.
        factor = 2.0 ** -round(math.log2(norm))
        self.vectors.append(vector * factor)
        images = torch.stack([pushed * factor, self._c * self.vectors[-1]])
        row = total([images[:, part] @ basis.T for part, basis in self._pieces()]).cpu().numpy()
        self._gram = np.pad(self._gram, ((0, 0), (0, 1), (0, 1)))
        self._gram[:, -1] = self._gram[:, :, -1] = row
        self._load = np.append(self._load, images[1].sum().item())

    def converge(self, frequencies: np.ndarray, rtol: float, guess: Tensor) -> float:
        """Grow the basis until the impedance is within `rtol`, and give the error.

        `guess` becomes the solution at the shift 0.
        """
        self.correct(0.0, rtol, guess)
        slowest = self._gram[0, 0, 0] / self._gram[1, 0, 0]
        high = 3 * max(frequencies.max(), slowest)
        decades = math.log10(high / max(frequencies.min() / 3, slowest / 10))
        count, before = max(math.ceil(decades), 2), 1 / self.admittance(frequencies)
        changes = [math.inf]
        for sweep in range(_MOST_SWEEPS):
            for step in reversed(range(count)):
                power = (step + (sweep * _GOLDEN + 0.3) % 1) / count
                self.correct(high / 10 ** (decades * power), _ROUGH)
            now = 1 / self.admittance(frequencies)
            parts = [(now.real, before.real), (now.imag, before.imag)]
            changes.append(max(np.abs(old / new - 1).max() for new, old in parts))
            # One sweep may stall, so the one before it counts too.
            if (error := max(2 * changes[-1], changes[-2] / 4)) <= rtol:
                return error
            before = now
        raise ConvergenceError(
            f"The impedance did not reach rtol={rtol:g}: it still changes by {error:.2g}. Raise "
            "rtol, or lower the highest frequency."
        )
