"""A network, or its latent, as the variable."""

import copy
import inspect
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from evoxels_nn.design.parametrisation import Parametrisation, Structure, Wish, segment
from evoxels_nn.errors import warn_of_inaccuracy
from evoxels_nn.inputs import as_count, remembers_arguments

_SHARPNESS = 6.0  # per standard deviation of the network's output


def warn_if_untrained(
    wanted: Sequence[float], ranges: Sequence[tuple[str, Sequence[float]]]
) -> None:
    """Each range comes with the name of what it is of."""
    if len(wanted) != len(ranges):
        raise ValueError(
            f"The generator was trained on {[name for name, _ in ranges]}, and is given "
            f"{len(wanted)} values. Give one for each."
        )
    outside = [
        f"{name} = {value:g} lies outside {low:g} to {high:g}"
        for value, (name, (low, high)) in zip(map(float, wanted), ranges, strict=True)
        if not low - 1e-6 * abs(low) <= value <= high + 1e-6 * abs(high)
    ]
    if outside:
        warn_of_inaccuracy(
            f"The generator has not learned this: {', and '.join(outside)}. Its structures may be "
            "far from that. Measure them, or train it on a wider range."
        )


def _structure(network: nn.Module, latent: Tensor, wish: Wish) -> Structure:
    arguments = inspect.signature(network.forward).parameters.values()
    takes_targets = sum(a.default is a.empty and a.kind is not a.VAR_KEYWORD for a in arguments) > 1
    targets = torch.cat([wish.fractions, wish.targets], 1)
    field = network(latent, targets) if takes_targets else network(latent)
    if field.ndim not in (4, 5) or field.shape[:2] != wish.fractions.shape:
        raise ValueError(
            f"The generator returned {tuple(field.shape)}. It must return ({len(latent)}, "
            f"{wish.fractions.shape[1]}, *space): a field per designed phase, high where it goes."
        )
    spread = field.std(tuple(range(2, field.ndim)), keepdim=True)
    return segment(field / (spread + 1e-12), wish.fractions, _SHARPNESS)


class Generator(Parametrisation):
    """Trains `network(latent, targets)` to meet any targets within their ranges.

    The targets are the fraction, then the value of each `Match` whose target is a range. The
    network returns a field `(batch, 1, *space)`, which is cut at the level that gives the fraction.

    Args:
        network: any module, such as `enn.networks.ConditionalGenerator`.
        latent_shape: the shape of one white-noise latent.
        batch_size: the samples per iteration.

    >>> network = enn.networks.ConditionalGenerator([[0.4, 0.7], [1.5, 2.5]], ndim=2)
    >>> wish = enn.design.Match(enn.Tortuosity(axis=0), between=[1.5, 2.5])
    >>> design = enn.design.Design(enn.design.Generator(network, (4, 16, 16)), [wish], [0.4, 0.7])
    """

    conditional = True
    learning_rate = 2e-3

    def __init__(
        self, network: nn.Module, latent_shape: Sequence[int], batch_size: int = 4
    ) -> None:
        super().__init__()
        self.network, self.latent_shape = network, tuple(latent_shape)
        self.batch_size = as_count("batch_size", batch_size)

    def forward(self, wish: Wish, latent_shape: Sequence[int] | None = None) -> Structure:
        shape = (len(wish.fractions), *(latent_shape or self.latent_shape))
        latent = torch.randn(shape, generator=wish.random, device="cpu").to(wish.fractions)
        return _structure(self.network, latent, wish)


class Latent(Parametrisation):
    """Searches the latent of a trained generator, of which it keeps a frozen copy.

    Args:
        network: called as `network(latent)`, or with the fraction as a second argument; it returns
            a field as for `Generator`.
        latent: where to start, with a batch axis of 1; or the shape of one latent to draw.
        seed: for that draw.

    >>> network = enn.networks.ConditionalGenerator([[0.4, 0.7]], ndim=2)
    >>> enn.design.Latent(network, (4, 16, 16)).latent.shape
    torch.Size([1, 4, 16, 16])
    """

    @remembers_arguments
    def __init__(self, network: nn.Module, latent: Tensor | Sequence[int], seed: int = 0) -> None:
        super().__init__()
        self.network = copy.deepcopy(network).requires_grad_(False).eval()
        if not isinstance(latent, Tensor):
            random = torch.Generator().manual_seed(seed)
            latent = torch.randn(1, *latent, generator=random, device="cpu")
            latent = latent.to(torch.get_default_device())
        self.latent = nn.Parameter(latent.detach().clone())

    def forward(self, wish: Wish) -> Structure:
        return _structure(self.network.eval(), self.latent, wish)
