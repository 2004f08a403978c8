"""Means over blocks of voxels."""

from typing import Any

from torch import Tensor
from torch.nn import functional

# Torch needs only the first, but ONNX runtimes take the second for what a short block divides by.
_SHORT_ENDS: dict[str, Any] = {"ceil_mode": True, "count_include_pad": False}


def block_means(x: Tensor, length: int) -> Tensor:
    """Of `(batch, channels, *space)` in 1D to 3D. The last block of an axis may be shorter."""
    block = [min(n, length) for n in x.shape[2:]]
    if len(block) < 3:
        pool = functional.avg_pool1d if len(block) == 1 else functional.avg_pool2d
        return pool(x, block, **_SHORT_ENDS)
    # In two passes, since the gradient of avg_pool3d is not deterministic on CUDA.
    planes = block_means(x.flatten(1, 2), length)
    columns = planes.unflatten(1, x.shape[1:3]).flatten(3)
    means = functional.avg_pool2d(columns, (block[0], 1), **_SHORT_ENDS)
    return means.unflatten(3, planes.shape[2:])
