"""How labels are hidden in noise.

At the level t, the evidence on a voxel with the one-hot label y is e = t·y + √t·noise. On its own,
the voxel then has the logits e + log(fractions). Raising t reveals the labels bit by bit.
"""

import torch
from torch import Tensor

from evoxels_nn.design.reconstruction.sections import Sections

HIGHEST = 16.0


def lowest(sections: Sections) -> float:
    """A level at which even the largest features are hidden."""
    return min(0.1 / sections.longest_chord() ** 2, 0.01)


def evidence(phases: Tensor, level: Tensor | float, random: torch.Generator) -> Tensor:
    """The noise is drawn on the host, so that a seed means the same on every device."""
    noise = torch.randn(phases.shape, generator=random, device="cpu").to(phases)
    return noise.mul_(level**0.5).add_(level * phases)


def features(evidence: Tensor, known: Tensor, level: Tensor | float, fractions: Tensor) -> Tensor:
    """The denoiser's input, of order 1 at every level. `known` is one-hot, or 0 where unknown."""
    is_known = known.sum(1, keepdim=True)
    beliefs = (evidence + fractions.log()).softmax(1)
    scale = (1 + 1 / level) ** 0.5 / (fractions * (1 - fractions)).sqrt()
    return torch.cat([(beliefs - fractions) * scale * (1 - is_known), known], 1)
