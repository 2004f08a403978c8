"""Random structures and numbers, as a config describes them."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.fields import synthetic
from evoxels_nn.inputs import check_choice


def number(name: str, span: Any, random: np.random.Generator) -> Any:
    """A range `[low, high]` is drawn uniformly, and anything else stands for itself."""
    if not isinstance(span, list | tuple):
        return span
    if len(span) != 2 or not span[0] <= span[1]:
        raise ValueError(f"{name} must be a number or a range [low, high], got {span!r}.")
    return float(random.uniform(*span))


def crop(scan: Tensor, shape: tuple[int, ...], random: np.random.Generator) -> Tensor:
    full = tuple(scan.shape[2:])
    if len(full) != len(shape) or any(n > m for n, m in zip(shape, full, strict=True)):
        raise ValueError(f"The image {full} has no crop of shape {shape}. Choose a smaller shape.")
    for dim, n in enumerate(shape, 2):
        scan = scan.narrow(dim, int(random.integers(scan.shape[dim] - n + 1)), n)
    return scan


def structure(
    description: Mapping[str, Any], shape: tuple[int, ...], random: np.random.Generator
) -> Tensor:
    """The `kind` of `enn.synthetic` with its arguments, and the `values` of its labels."""
    seed, options = int(random.integers(2**31)), dict(description)
    kind, values = options.pop("kind", "noise"), options.pop("values", None)
    check_choice("kind of structure", kind, synthetic.__all__)
    make = getattr(synthetic, kind)
    for name in options:
        check_choice(f"option of {kind}", name, list(inspect.signature(make).parameters)[1:-1])
    drawn = {name: number(name, span, random) for name, span in options.items()}
    u = make(shape, seed=seed, **drawn).tensor(device="cpu")
    if values is None:
        return u
    table = torch.tensor(values, dtype=torch.float32, device="cpu").reshape(len(values), -1)
    return table[u[:, 0].round().long()].movedim(-1, 1)
