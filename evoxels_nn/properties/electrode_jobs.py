"""The solves behind the electrode layers, and their derivatives.

A job's input has two channels: the pores ψ and the capacity c. The separator is at the low end of
the first axis. Only the pores that are joined to it take part.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.errors import ConvergenceError
from evoxels_nn.grid.arithmetic import over_space, space_mean
from evoxels_nn.grid.domain import Domain
from evoxels_nn.inputs import check_range
from evoxels_nn.properties.charging import Charging, conduction_slope, electrode_grid
from evoxels_nn.properties.conduction import Conduction
from evoxels_nn.properties.connectivity import INLET, contacts_each
from evoxels_nn.properties.iterative import Iterative
from evoxels_nn.properties.spectrum import Projection
from evoxels_nn.solvers import adjoint
from evoxels_nn.solvers.base import solve
from evoxels_nn.solvers.gmres import gmres, norms
from evoxels_nn.solvers.implicit import Solved
from evoxels_nn.solvers.multigrid.graphs import Lattice
from evoxels_nn.solvers.multigrid.network import Network, network_of


class _Job:
    def __init__(self, layer: Iterative, spacing: tuple[float, ...]) -> None:
        self._layer = layer
        self.spacing = spacing

    def _joined(self, given: Tensor) -> tuple[Tensor, Tensor]:
        """Both channels in the pores that ions reach, over the largest ψ; and that ψ."""
        check_range("The pores and the active material", given, "non-negative")
        reached = contacts_each((given[:, 0] > 0).cpu().numpy(), Domain(), 0, False)
        joined = given * torch.from_numpy(reached & INLET > 0).to(given.device)
        scale = joined[:, :1].detach().amax(tuple(range(1, given.ndim)), keepdim=True)
        return joined.div_(torch.where(scale > 0, scale, 1.0)), scale

    def _problem(self, joined: Tensor) -> Charging:
        return Charging(joined[:, :1].contiguous(), self.spacing, self._layer.compiled)

    def _conduction(self, pores: Tensor) -> Conduction:
        return Conduction(electrode_grid(pores, self.spacing), pores)


class SlowCharge(_Job):
    """Gives ⟨c⟩ and ⟨cu⟩, `(batch, 2)`, for −∇·(ψ∇u) = c."""

    def solve(self, given: Tensor) -> Solved:
        layer = self._layer
        joined, scale = self._joined(given)
        source = joined[:, 1:].contiguous()
        problem = self._problem(joined)
        problem.aim(source, None)
        with layer._unknowns(source, source.shape) as u:
            outcome = solve(problem, u, layer.rtol, layer.max_iterations)[2]
        effective = torch.cat([space_mean(source), outcome.energy], 1) * scale.flatten(1)
        notes = np.zeros(len(u)), outcome.iterations[:, 0], outcome.error[:, 0]
        u = u * (problem.diffusivity > 0)
        return Solved(effective, u, problem.diffusivity, scale, *map(torch.from_numpy, notes))

    def tracked(self, solved: Solved, given: Tensor) -> Tensor:
        """u, with its gradient."""
        pores, capacity = self._joined(given)[0].split(1, 1)
        residual = self._conduction(pores).respond(solved.w)[0] + capacity
        return self._layer._attached(
            solved.w, self._conduction(solved.carrying).lattice(), residual
        )

    def sensitivity(self, weights: Tensor, u: Tensor, carrying: Tensor, given: Tensor) -> Tensor:
        of_capacity, of_energy = (over_space(w, u) for w in (weights / u[0].numel()).split(1, 1))
        by_pores = -of_energy * conduction_slope(electrode_grid(u, self.spacing), carrying, u)
        return torch.cat([by_pores, of_capacity * (carrying > 0) + 2 * of_energy * u], 1)


class Oscillation(_Job):
    """Gives the admittance ⟨ψ∇v·∇v + iωcv²⟩, `(batch, frequencies, 2)`, where v = 1 − iωu.

    In what it returns, `w` is the basis of u, and `carrying` its coefficients.
    """

    def __init__(
        self, layer: Iterative, spacing: tuple[float, ...], frequencies: list[float], keeps: bool
    ) -> None:
        super().__init__(layer, spacing)
        self.frequencies = np.array(frequencies)
        self._keeps_fields = keeps

    def solve(self, given: Tensor) -> Solved:
        layer = self._layer
        joined, scale = self._joined(given)
        admittance = np.zeros((len(given), len(self.frequencies)), complex)
        iterations, errors = np.zeros(len(given), int), np.zeros(len(given))
        solved: dict[int, Projection] = {}
        with layer._unknowns(joined, joined[:, :1].shape) as slowest:
            for index in joined[:, 1].flatten(1).any(1).nonzero()[:, 0].tolist():
                one = joined[index : index + 1]
                projection = Projection(self._problem(one), one[:, 1:], layer.max_iterations)
                guess = slowest[index : index + 1]
                errors[index] = projection.converge(self.frequencies, layer.rtol, guess)
                admittance[index] = projection.admittance(self.frequencies)
                iterations[index] = projection.iterations
                if self._keeps_fields:
                    solved[index] = projection
        effective = torch.view_as_real(torch.from_numpy(admittance)).to(given.device)
        notes = map(torch.from_numpy, (np.zeros(len(given)), iterations, errors))
        return Solved(effective * scale.view(-1, 1, 1), *self._fields(solved, given), scale, *notes)

    def _fields(self, solved: dict[int, Projection], like: Tensor) -> tuple[Tensor, Tensor]:
        count = max((len(projection.vectors) for projection in solved.values()), default=0)
        basis = like.new_zeros(len(like), count, *like.shape[2:])
        weights = np.zeros((len(like), len(self.frequencies), count), complex)
        for index, projection in solved.items():
            for number, vector in enumerate(projection.vectors):
                basis[index, number] = projection.spread(vector)[0, 0]
            weights[index, :, : number + 1] = projection.coefficients(1j * self.frequencies)
        return basis, torch.view_as_real(torch.from_numpy(weights)).to(like.device)

    def disturbance(self, basis: Tensor, coefficients: Tensor, number: int) -> Tensor:
        """v − 1 at one frequency, `(batch, 1, *space)`, in complex128."""
        weights = -1j * self.frequencies[number] * torch.view_as_complex(coefficients)[:, number]
        result = weights.new_zeros(len(basis), 1, *basis.shape[2:])
        for vector, weight in zip(basis.split(1, 1), weights.T, strict=False):
            result += vector * weight.view(-1, *[1] * (basis.ndim - 1))
        return result

    def tracked(self, change: Tensor, given: Tensor, number: int) -> Tensor:
        """A `disturbance`, with its gradient."""
        pores, capacity = self._joined(given)[0].double().split(1, 1)
        storage = float(self.frequencies[number]) * capacity
        parts = torch.cat([change.real, change.imag], 1)
        both = pores.expand_as(parts)
        stored = torch.cat([storage * change.imag, -storage * (1 + change.real)], 1)
        residual = self._conduction(both).respond(parts)[0] + stored
        lattice = self._conduction(both.detach().contiguous()).lattice()
        pull = partial(_pull_complex, lattice, storage.detach(), self._layer.rtol)
        return torch.complex(*adjoint.attach(parts, pull, residual).split(1, 1))

    def sensitivity(
        self, weights: Tensor, basis: Tensor, carrying: Tensor, given: Tensor
    ) -> Tensor:
        pores, result = self._joined(given)[0][:, :1], torch.zeros_like(given)
        grid = electrode_grid(pores, self.spacing)
        factors = torch.view_as_complex(weights.contiguous()).conj() / pores[0].numel()
        for number in weights.ne(0).any(2).any(0).nonzero()[:, 0].tolist():
            w = self.disturbance(basis, carrying, number)
            factor = factors[:, number].view(-1, *[1] * (w.ndim - 1))
            turned = factor.sqrt() * w  # then Re(factor·(∇w)²) is a difference of two squares
            for sign, part in ((1, turned.real), (-1, turned.imag)):
                result[:, :1] += sign * conduction_slope(grid, pores, part.to(pores.dtype))
            by_capacity = factor * 1j * self.frequencies[number] * (1 + w) ** 2
            result[:, 1:] += by_capacity.real * (pores > 0)
        return result


def _pull_complex(
    lattice: Lattice, storage: Tensor, rtol: float, gradient: Tensor
) -> tuple[Tensor]:
    """Solves with A − iωc, for real and imaginary parts as channels. A + ωc preconditions it."""
    network = network_of(lattice.with_sink(storage.expand_as(gradient).contiguous()))
    apply, source = partial(_conjugate_times, network, storage), gradient * lattice.is_node()
    goal = 0.1 * rtol**0.5 * norms(source)
    x = gmres(apply, lambda r: network.precondition(r)[0], source, goal / 10)[0]
    if (norms(source - apply(x)) > goal).any():
        raise ConvergenceError("The gradient of the potentials did not converge. Raise rtol.")
    return (x,)


def _conjugate_times(network: Network, storage: Tensor, x: Tensor) -> Tensor:
    turned = torch.cat([x[:, 1:], -x[:, :1]], 1)
    return storage * (turned - x) - network.respond(x)[0]
