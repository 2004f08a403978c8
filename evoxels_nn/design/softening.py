"""How the solvers inside an objective see a soft structure."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from evoxels_nn import properties
from evoxels_nn.properties.iterative import Iterative
from evoxels_nn.solvers import implicit

_LEAK = 1e-3  # a void conducts or bears this much, so that a blocked design keeps a gradient
_SEEPAGE = 0.01  # the fluid fraction of the soft solid, for the same reason
_ROUGH = 1e-3  # the solver tolerance that is enough for a gradient
_TRANSPORT = properties.EffectiveDiffusivity | properties.EffectiveTensor
_FLOW = properties.Permeability | properties.PermeabilityTensor


class Softened(nn.Module):
    """A rough, warm-started copy of `layer` in which no path is quite blocked."""

    def __init__(self, layer: nn.Module, is_mask: bool) -> None:
        super().__init__()
        self.is_transport = isinstance(layer, _TRANSPORT)
        self._passages: list[Tensor] = []
        self.layer = copy.deepcopy(layer).requires_grad_(False)
        self._mixes_labels = self.is_transport
        for solver in self._solvers():
            solver.rtol, solver.warm_start = _ROUGH, True
            # These act inside the solver, since a user's module may first take 1 − x.
            if isinstance(solver, _FLOW):
                solver._steady = _Probe(_seeping, self._passages)
            elif isinstance(solver, properties.EffectiveStiffness):
                solver._steady = _Probe(_leaking if is_mask else torch.clone, self._passages)
                self._mixes_labels = not is_mask
            elif isinstance(solver, properties.EffectiveConductivity):
                solver._steady = _Probe(torch.clone, self._passages)
                vars(solver)["_mixed"] = _mixed_geometrically

    @staticmethod
    def suits(layer: nn.Module) -> bool:
        kinds = _FLOW | properties.EffectiveStiffness | properties.EffectiveConductivity
        return isinstance(layer, _TRANSPORT) or any(isinstance(m, kinds) for m in layer.modules())

    def _solvers(self) -> list[Iterative]:
        return [module for module in self.layer.modules() if isinstance(module, Iterative)]

    def forward(self, phases: Tensor, table: Tensor | None) -> Tensor:
        """`table` has the layer's input on each label; without one it gets all channels."""
        self._passages.clear()
        if table is None:
            return self.layer(phases)
        if not self._mixes_labels:
            return self.layer((table * phases).sum(1, keepdim=True))
        # Mixed geometrically, the gradient is the local dissipation, which is what moving an
        # interface really changes. Mixed linearly, grey conducts better than any structure.
        logarithms = torch.where(table > 0, table, _LEAK * table.max()).log()
        return self.layer((logarithms * phases).sum(1, keepdim=True).exp())

    def closedness(self, principal: Tensor) -> Tensor:
        """What to lower in order to open the structure last seen, whose property is `principal`."""
        if not (self.is_transport or self._passages):  # the module holds a solver, but ran none
            return principal.new_zeros(len(principal))
        if not self.is_transport:
            passages, self._passages[:] = torch.cat(self._passages, 1), []
            return -passages.log().mean(1)
        least = principal.reshape(len(principal), -1).amin(1).log()
        return least if isinstance(self.layer, properties.Tortuosity) else -least

    def forget(self) -> None:
        for solver in self._solvers():
            solver.forget()


@dataclass
class _Probe:
    """Stands in for a layer's steady solve, and notes how much each axis lets through or bears."""

    soften: Callable[[Tensor], Tensor]
    passages: list[Tensor]

    def __call__(self, job: implicit.Job, field: Tensor, *others: Tensor) -> implicit.Solved:
        solved = implicit.solve(job, self.soften(field), *others)
        self.passages.append(solved.effective.diagonal(0, 1, 2)[:, : field.ndim - 2].to(field))
        return solved


def _leaking(weights: Tensor) -> Tensor:
    return _LEAK ** (1 - weights)


def _seeping(fluid: Tensor) -> Tensor:
    return _SEEPAGE + (1 - _SEEPAGE) * fluid


def _mixed_geometrically(weights: Tensor, table: Tensor) -> Tensor:
    """As `Softened` mixes labels. What the weights leave is void."""
    leak = _LEAK * torch.where(table > 0, table, table.max()).min()
    logarithms = (torch.where(table > 0, table, leak) / leak).log()
    return leak * torch.einsum("bp...,pa->ba...", weights, logarithms).exp()
