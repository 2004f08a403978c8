"""A rate F at one state, and products with its Jacobian J."""

from functools import cached_property

import torch
from torch import Tensor

from evoxels_nn.solvers.gmres import Map


class Linearisation:
    """It holds the graph of one evaluation. Jv is the derivative of Jᵀw by w, along v."""

    def __init__(self, rate: Map, u: Tensor) -> None:
        self.u = u.detach()
        with torch.enable_grad():
            self._argument = u.detach().requires_grad_()
            self.tracked_rate = rate(self._argument)
        self.rate = self.tracked_rate.detach()

    @cached_property
    def _pulled(self) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            seed = torch.zeros_like(self.rate, requires_grad=True)
            return seed, _product(self.tracked_rate, self._argument, seed, is_tracked=True)

    def times(self, v: Tensor, is_tracked: bool = False) -> Tensor:
        seed, pulled = self._pulled
        return _product(pulled, seed, v, is_tracked)

    def transposed_times(self, v: Tensor) -> Tensor:
        return _product(self.tracked_rate, self._argument, v, is_tracked=False)


def _product(result: Tensor, argument: Tensor, v: Tensor, is_tracked: bool) -> Tensor:
    if not result.requires_grad:
        return torch.zeros_like(v)
    with torch.enable_grad():  # a scalar: with a seed, a first backward pass would import SymPy
        scalar = (result * v).sum()
    return torch.autograd.grad(
        scalar, argument, retain_graph=True, create_graph=is_tracked, materialize_grads=True
    )[0]
