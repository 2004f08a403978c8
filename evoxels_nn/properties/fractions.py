"""Warns where a layer that measures fractions of a phase is given labels or grey values."""

import warnings

import torch
from torch import Tensor

from evoxels_nn.backend.devices import HostCheck, is_capturing
from evoxels_nn.distributed.partition import WHOLE, Partition
from evoxels_nn.errors import AccuracyWarning

_OVERSHOOT = 0.25  # a phase field leaves [0, 1] by less


def as_fractions(phases: Tensor, owner: str, partition: Partition = WHOLE) -> Tensor:
    if not phases.numel() or is_capturing(phases):
        return phases
    low, high = torch.aminmax(phases.detach())
    return _CHECK.before(phases, torch.stack([partition.min(low), partition.max(high)]), note=owner)


def _check(summary: list[float], note: str) -> None:
    low, high = summary
    if low < -_OVERSHOOT or high > 1 + _OVERSHOOT:
        warnings.warn(
            f"{note} expects fractions in [0, 1], and got values from {low:g} to {high:g}. Choose "
            "a phase first, with fields.tensor(phase=label) or (image == label).float().",
            AccuracyWarning,
            stacklevel=2,
        )


_CHECK = HostCheck("fractions", _check)
