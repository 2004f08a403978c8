"""Normalisation around a network."""

from typing import Any

import torch
from torch import Tensor, nn


class Scaling(nn.Module):
    """size·network((x − mean)/spread), with one of each per channel. They are saved with it."""

    mean: Tensor
    spread: Tensor
    size: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("mean", "spread", "size"):
            self.register_buffer(name, torch.empty(0))
        self.register_load_state_dict_pre_hook(_make_room)

    def is_measured(self) -> bool:
        return len(self.mean) > 0

    def measure(self, inputs: Tensor, outputs: Tensor) -> None:
        """NaN is left out. A channel that never changes is only scaled to 1."""
        x, y = (z.double().transpose(0, 1).flatten(1) for z in (inputs, outputs))
        mean = x.nanmean(1)
        spread = (x - mean[:, None]).square().nanmean(1).sqrt()
        spread = torch.where(spread > 1e-6 * mean.abs(), spread, mean.abs())
        self.mean, self.spread = mean.to(self.mean), spread.where(spread > 0, 1.0).to(self.mean)
        self.size = y.square().nanmean(1).sqrt().to(self.mean)

    def forward(self, network: nn.Module, x: Tensor) -> Tensor:
        if not self.is_measured():
            raise RuntimeError(
                "The step is to normalise, but has seen no data. Train it on a TrajectoryData, "
                "load its weights, or call step.calibrate(u, later)."
            )
        statistics = self.mean, self.spread, self.size
        mean, spread, size = (z.to(x).view(-1, *[1] * (x.ndim - 2)) for z in statistics)
        result = network((x - mean) / spread).to(x.dtype)
        return size * result if result.shape[1] == len(size) else result  # for the step to refuse


def _make_room(scaling: Scaling, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for name, own in list(scaling.named_buffers()):
        if prefix + name in state:
            setattr(scaling, name, own.new_empty(state[prefix + name].shape))
