"""What an experiment sees of a state `(batch, channels, *space)`."""

import math

import torch
from torch import Tensor, nn

from evoxels_nn.backend.precision import exact_matmul, keep_backward_exact, solver_mode
from evoxels_nn.inputs import as_axis, as_count, as_state, check_range


class Slice(nn.Module):
    """The plane at `index` along the space axis `axis`, by default the middle one.

    >>> enn.training.Slice(axis=0)(torch.rand(2, 1, 4, 5, 6)).shape
    torch.Size([2, 1, 5, 6])
    """

    def __init__(self, axis: int = 0, index: int | None = None) -> None:
        super().__init__()
        self.axis, self.index = as_count("axis", axis, least=-3), index

    def forward(self, u: Tensor) -> Tensor:
        dim = 2 + as_axis(self.axis, as_state(u, "Slice", None).ndim - 2)
        index, planes = u.shape[dim] // 2 if self.index is None else self.index, u.shape[dim]
        if not -planes <= index < planes:
            raise ValueError(f"index={index}, but there are {planes} planes. Choose a lower one.")
        return u.select(dim, index)


class Projection(nn.Module):
    """The mean along the space axis `axis`, as a radiograph over the thickness.

    >>> enn.training.Projection(axis=1)(torch.tensor([[[[0.0, 1.0], [1.0, 1.0]]]]))
    tensor([[[0.5000, 1.0000]]])
    """

    def __init__(self, axis: int = 0) -> None:
        super().__init__()
        self.axis = as_count("axis", axis, least=-3)

    def forward(self, u: Tensor) -> Tensor:
        return u.mean(2 + as_axis(self.axis, as_state(u, "Projection", None).ndim - 2))


class Blur(nn.Module):
    """A Gaussian with the standard deviation `width`, in voxels. It keeps the shape.

    Edges mirror unless they are `periodic`.

    >>> enn.training.Blur(1.0)(torch.eye(9)[None, 4:5]).max()  # 1/√(2π)
    tensor(0.3989)
    """

    def __init__(self, width: float = 1.0, periodic: bool = False) -> None:
        super().__init__()
        check_range("width", width, "positive")
        self.width, self.periodic = width, periodic

    def forward(self, u: Tensor) -> Tensor:
        u = as_state(u, "Blur", None)
        with solver_mode(u):
            blurred = self._blurred(u)
        return keep_backward_exact(blurred, [u])

    def _blurred(self, u: Tensor) -> Tensor:
        reach = math.ceil(4 * self.width)
        offsets = torch.arange(-reach, reach + 1, device=u.device)
        weights = (-((offsets.to(u) / self.width) ** 2) / 2).softmax(0)
        for dim, n in enumerate(u.shape[2:], 2):
            cells = (torch.arange(n, device=u.device)[:, None] + offsets) % (2 * n)
            cells = cells % n if self.periodic else torch.minimum(cells, 2 * n - 1 - cells)
            matrix = u.new_zeros(n, n).scatter_add(1, cells, weights.expand(n, -1))
            u = exact_matmul(u.movedim(dim, -1), matrix.T).movedim(-1, dim)
        return u
