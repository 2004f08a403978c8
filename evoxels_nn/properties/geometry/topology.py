"""The Euler number."""

import torch
from torch import Tensor
from torch.nn import functional

from evoxels_nn.properties.sample import OfSample


class EulerNumber(OfSample):
    """χ = clusters − loops + cavities = voxels − pairs + squares − cubes, as products of φ.

    The input is `(batch, 1, *space)`, and the output `(batch,)` counts over the whole image.
    With `connectivity=1` voxels join through faces, as they conduct. With the number of axes they
    also join through edges and corners.

    >>> ring = torch.ones(1, 1, 3, 3) - torch.eye(3) * torch.tensor([0.0, 1.0, 0.0])
    >>> enn.EulerNumber()(ring)
    tensor([0.])
    """

    def __init__(self, connectivity: int = 1, mask: Tensor | None = None) -> None:
        super().__init__(mask)
        self.connectivity = connectivity

    def forward(self, phase: Tensor, mask: Tensor | None = None) -> Tensor:
        phase, sample = self._sampled(phase, mask)
        phase = sample.as_fractions(phase, "EulerNumber")
        ndim = phase.ndim - 2
        if self.connectivity == 1:
            return _alternating_sum(phase, 2).to(phase.dtype)
        if self.connectivity != ndim:
            raise ValueError(f"connectivity must be 1 or {ndim}, got {self.connectivity!r}.")
        # Then the rest joins through faces alone, and its cavities are our clusters.
        rest = _alternating_sum(1 - functional.pad(phase, (1, 1) * ndim), 2)
        return ((rest - 1) * (-1) ** (ndim + 1)).to(phase.dtype)


def _alternating_sum(x: Tensor, dim: int) -> Tensor:
    """Over the axes from `dim` on. In float64, since the terms nearly cancel."""
    if dim == x.ndim:
        return x.sum(-1, keepdim=True).flatten(1).sum(1, dtype=torch.float64)
    pairs = x.narrow(dim, 1, x.shape[dim] - 1) * x.narrow(dim, 0, x.shape[dim] - 1)
    return _alternating_sum(x, dim + 1) - _alternating_sum(pairs, dim + 1)
