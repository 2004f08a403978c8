"""What a design's variables turn into: soft phases for gradients, and labels for measuring."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from evoxels_nn.inputs import as_count
from evoxels_nn.networks.segmented import highest, soft_cut

# How far the soft structure is moved towards the segmented one, keeping its gradient. That takes
# away most of what an optimiser could gain by leaving voxels grey.
_NEARNESS = 0.7


class Wish(NamedTuple):
    fractions: Tensor  # (batch, phases − 1): of labels 1, 2, …
    targets: Tensor  # (batch, n): of the objectives whose target is a range
    progress: float  # from 0 to 1 over the run
    random: torch.Generator


class Structure(NamedTuple):
    soft: Tensor  # (batch, phases, *space), summing to 1
    labels: Tensor  # (batch, 1, *space)


class Parametrisation(nn.Module):
    """Maps a `Wish` to a `Structure`."""

    phases = 2
    labels: Sequence[int] | None = None  # what the result calls the phases, if not 0, 1, …
    batch_size = 1
    learning_rate = 0.05
    holds_fractions = True  # exactly and by construction; otherwise an objective is added
    conditional = False  # learns a family of structures, not one

    def own_fractions(self) -> list[float] | None:
        """The fractions to keep where the design names none."""
        return None

    def penalty(self, structure: Structure) -> Tensor | None:
        """A preference of its own, which the objectives' demands outweigh."""
        return None

    def constrain(self) -> None:
        """Bring the variables back into range after an update."""

    def summary(self) -> dict[str, float]:
        """The variables that a reader of the result needs."""
        return {}


def as_shape(shape: Sequence[int]) -> tuple[int, ...]:
    if len(shape) not in (2, 3):
        raise ValueError(f"shape must have 2 or 3 lengths, got {shape!r}.")
    return tuple(as_count("Each length in shape", n, least=2) for n in shape)


def one_hot(labels: Tensor, count: int) -> Tensor:
    """From `(batch, *space)` to `(batch, count, *space)`. A label of −1 gives zeros."""
    each = torch.arange(count, device=labels.device).to(labels.dtype)
    return (labels[:, None] == each.view(-1, *[1] * (labels.ndim - 1))).float()


def cut(fields: Tensor, fractions: Tensor, fixed: Tensor | None = None) -> Tensor:
    """Cut level-set `fields` `(batch, phases − 1, *space)` into labels with these fractions.

    Label 1 goes where the first field is highest, label 2 where the second is among the rest, and
    label 0 takes what is left. `fixed` holds the labels of voxels that must stay, and −1 elsewhere.
    """
    flat = fields.detach().flatten(2)
    labels = torch.full_like(flat[:, 0], -1, dtype=torch.long)
    if fixed is not None:
        labels.copy_(fixed.flatten(1))
    for label, field in enumerate(flat.unbind(1), 1):
        free = field.masked_fill(labels >= 0, -torch.inf)
        labels.masked_fill_(highest(free, _amounts(fractions, labels, label)[:, None]), label)
    return labels.clamp_(min=0).view(len(fields), 1, *fields.shape[2:])


def _amounts(fractions: Tensor, kept: Tensor, label: int) -> Tensor:
    """How many voxels must still get this label."""
    return (fractions[:, label - 1].double() * kept.shape[1]).round() - (kept == label).sum(1)


def segment(
    fields: Tensor, fractions: Tensor, sharpness: float, fixed: Tensor | None = None
) -> Structure:
    """The labels of `cut`, and soft phases with the same fractions."""
    labels, flat = cut(fields, fractions, fixed), fields.flatten(2)
    kept = (torch.full_like(labels, -1) if fixed is None else fixed.expand_as(labels)).flatten(1)
    room, shares = (kept < 0).to(flat), []
    for label, field in enumerate(flat.unbind(1), 1):
        amounts = _amounts(fractions, kept, label).to(flat)[:, None]
        share = soft_cut(sharpness * field, room, amounts)
        shares.append(share + (kept == label))
        room = room - share
    soft = torch.stack([room + (kept == 0), *shares], 1).clamp(0, 1)
    hard = one_hot(labels.flatten(1), soft.shape[1])
    soft = soft + _NEARNESS * (hard.to(soft) - soft).detach()
    return Structure(soft.view(len(fields), -1, *fields.shape[2:]), labels)
