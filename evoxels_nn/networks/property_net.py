"""A small network from a structure to one number."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from evoxels_nn.backend import hooks
from evoxels_nn.inputs import as_axis, as_count, check_choice, refuse_split, remembers_arguments

_CELL = 4  # voxels
_CONTRAST = 3.0  # lets the cells' logarithms spread early in a training


class PropertyNet(nn.Module):
    """Maps a structure `(batch, 1, *space)` to the logarithm of a property, `(batch,)`.

    Convolutions give each cell of 4 voxels a conductance. The cells of a cross-section act in
    parallel, and the sections in series along `axis`. With `axis=None` all are in parallel.

    >>> enn.networks.PropertyNet(ndim=2)(torch.rand(3, 1, 16, 21)).shape
    torch.Size([3])
    """

    @remembers_arguments
    def __init__(
        self, axis: int | None = 0, ndim: int = 3, width: int = 32, depth: int = 4
    ) -> None:
        super().__init__()
        check_choice("ndim", ndim, (2, 3))
        conv, fine = (nn.Conv2d, nn.Conv3d)[ndim - 2], as_count("width", width, least=2) // 2
        self.axis, self.ndim = None if axis is None else as_axis(axis, ndim), ndim
        self.entry = nn.Sequential(conv(1, fine, 4, 2), nn.SiLU(), conv(fine, width, 2, 2))
        self.blocks = nn.ModuleList(
            conv(width, width, 3, padding=1) for _ in range(as_count("depth", depth))
        )
        self.head = conv(width, 1, 1)

    def forward(self, structure: Tensor) -> Tensor:
        refuse_split(structure, type(self).__name__)
        if structure.ndim != self.ndim + 2 or structure.shape[1] != 1:
            raise ValueError(
                f"This PropertyNet expects (batch, 1) and {self.ndim} space axes, got "
                f"{tuple(structure.shape)}. Build it with ndim={structure.ndim - 2}."
            )
        margins = [m for n in structure.shape[:1:-1] for m in (1, 1 + -n % _CELL)]
        x = self.entry(functional.pad(2 * structure - 1, margins, "replicate"))
        x = x.movedim(1, -1).contiguous().movedim(-1, 1)  # convolutions would reorder it each time
        for block in self.blocks:
            x = x + block(functional.silu(x))
        cells = _CONTRAST * self._cells(functional.silu(x)).to(structure.dtype)
        if self.axis is None:
            return _log_mean(cells.flatten(1))
        return -_log_mean(-_log_mean(cells.movedim(1 + self.axis, 1).flatten(2)))

    def _cells(self, features: Tensor) -> Tensor:
        """As a product of matrices this is faster, but would pass by hooks such as pruning's."""
        head = self.head
        if hooks.has_forward_hooks(head):
            return head(features)[:, 0]
        return functional.linear(features.movedim(1, -1), head.weight.flatten(1), head.bias)[..., 0]


def _log_mean(logarithms: Tensor) -> Tensor:
    return torch.logsumexp(logarithms, -1) - math.log(logarithms.shape[-1])
