"""A coefficient with one value per label."""

import torch
from torch import Tensor, nn

from evoxels_nn.inputs import check_range, remembers_arguments


class PerPhase(nn.Module):
    """Maps an image of `labels` (by default 0, 1, 2, …) to a field of learned, positive `values`.

    >>> enn.networks.PerPhase([1.0, 0.5])(torch.tensor([[[0, 1, 1]]])).tolist()
    [[[1.0, 0.5, 0.5]]]
    """

    @remembers_arguments
    def __init__(self, values: list[float], labels: list[float] | None = None) -> None:
        super().__init__()
        check_range("values", values, "positive")
        self.labels = list(range(len(values)) if labels is None else labels)
        if len(set(self.labels)) != len(values):
            raise ValueError(f"labels must name {len(values)} different labels, got {labels}.")
        self.logarithms = nn.Parameter(torch.tensor(values, dtype=torch.get_default_dtype()).log())

    @property
    def values(self) -> Tensor:
        return self.logarithms.exp()

    def forward(self, image: Tensor) -> Tensor:
        member = image[..., None] == torch.tensor(self.labels, device=image.device)
        if not member.any(-1).all():
            stray = image[~member.any(-1)][0].item()
            raise ValueError(f"The label {stray:g} has no value. Add it to labels={self.labels}.")
        return (member * self.values).sum(-1)
