"""A Fourier neural operator, from the neuraloperator package."""

from typing import Any

from torch import Tensor, nn

from evoxels_nn.backend.precision import without_autocast
from evoxels_nn.inputs import refuse_split, remembers_arguments


class FNO(nn.Module):
    """Maps `(batch, inputs, *space)` to `(batch, outputs, *space)` on a periodic box.

    `modes` has one entry per space axis. They count waves per box, so unlike a U-Net it carries
    over to a finer grid of the same box, not to a larger box. It needs the `fno` extra.

    >>> enn.networks.FNO(2, 1, modes=[8, 8], width=4)(torch.rand(1, 2, 16, 16)).shape
    torch.Size([1, 1, 16, 16])
    """

    @remembers_arguments
    def __init__(
        self, inputs: int, outputs: int, modes: list[int], width: int = 32, layers: int = 4
    ) -> None:
        super().__init__()
        try:
            from neuralop import models

            from evoxels_nn.networks.fourier_layer import FourierLayer
        except ImportError as error:
            raise ImportError('FNO needs neuraloperator: pip install ".[fno]".') from error
        self.inputs, self.ndim = inputs, len(modes)
        self.operator = models.FNO(
            n_modes=tuple(modes),
            in_channels=inputs,
            out_channels=outputs,
            hidden_channels=width,
            n_layers=layers,
            positional_embedding=None,
            conv_module=FourierLayer,
        )
        self.register_state_dict_post_hook(_drop_constructor_arguments)

    def forward(self, x: Tensor) -> Tensor:
        refuse_split(x, type(self).__name__)
        with without_autocast(x):  # there is no FFT in bfloat16
            return self.operator(x)


def _drop_constructor_arguments(module: nn.Module, state: dict[str, Any], *_: Any) -> None:
    """neuraloperator adds them, functions included, which `weights_only=True` would refuse."""
    state.pop("_metadata", None)
