"""A property's value and gradient for a structure, and the symmetries that it has."""

import warnings
from functools import partial
from itertools import combinations
from operator import methodcaller
from typing import Any

import torch
from torch import Tensor, nn

from evoxels_nn.errors import AccuracyWarning
from evoxels_nn.training.symmetries import Symmetries


class Labeller:
    def __init__(self, layer: nn.Module, device: torch.device | str) -> None:
        self._layer, self._device = layer.to(device), device
        self.doubts: list[str] = []

    def __call__(self, structure: Tensor) -> tuple[Tensor, Tensor] | None:
        """The value and its gradient, unless the structure is blocked."""
        with torch.inference_mode(False), torch.enable_grad():
            x = structure.to(self._device, torch.float32).contiguous().clone().requires_grad_()
            value, doubts = self._solve(x)
            if value == 0 or value.isinf():
                return None
            self.doubts += doubts[:1]
            slope = torch.zeros_like(x)
            if value.requires_grad:
                slope = torch.autograd.grad(value.log().sum(), x)[0] * x.numel()
        return value.detach().float().cpu(), slope.nan_to_num().clamp(-6e4, 6e4).half().cpu()

    def _solve(self, x: Tensor) -> tuple[Tensor, list[str]]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            value = self._layer(x)
        if value.numel() != 1 or not value >= 0:
            raise ValueError(
                f"PropertyFit learns one positive number, and {type(self._layer).__name__} gave "
                f"{value.item() if value.numel() == 1 else tuple(value.shape)}. Use a layer with "
                'one axis, such as enn.Permeability(0) or enn.ElasticConstant("young", 0).'
            )
        doubts = [str(w.message) for w in caught if issubclass(w.category, AccuracyWarning)]
        return value.reshape(1), doubts

    @torch.no_grad()
    def symmetries(self, structures: Tensor) -> Symmetries:
        samples = structures.to(self._device, torch.float32).split(1)
        values, shape = [self._solve(x)[0] for x in samples], structures.shape[2:]

        def holds(move: Any) -> bool:
            moved = (self._solve(move(x).contiguous())[0] for x in samples)
            return all(abs(a / b - 1) < 1e-3 for a, b in zip(moved, values, strict=True))

        axes = range(len(shape))
        pairs = [(a, b) for a, b in combinations(axes, 2) if shape[a] == shape[b]]
        pairs = [(a, b) for a, b in pairs if holds(methodcaller("swapaxes", 2 + a, 2 + b))]
        swaps = [list(axes)] if len(pairs) == 3 else [list(pair) for pair in pairs[:1]]
        return Symmetries([], [a for a in axes if holds(partial(torch.flip, dims=[2 + a]))], swaps)
