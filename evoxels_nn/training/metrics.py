"""How good a predicted trajectory is, frame by frame."""

import torch
from torch import Tensor

from evoxels_nn.equations.phase_field import PhaseField
from evoxels_nn.grid.arithmetic import safe_divide
from evoxels_nn.properties import StructureFactor


def horizon_metrics(
    prediction: Tensor,
    truth: Tensor,
    start: Tensor,
    pde: object = None,
    mask: Tensor | None = None,
    **coefficients: Tensor,
) -> dict[str, Tensor]:
    """Errors `(batch, time)` of frames `(batch, time, channels, *space)` that follow `start`.

    | name | meaning |
    |---|---|
    | `nrmse` | the rms error over the standard deviation of the truth, where `mask` is true |
    | `structure_error` | the relative L² error of the radial structure factor |
    | `mass_drift` | the largest change of a channel's mean since `start` |
    | `energy_error` | the relative error of `pde.energy`, for a phase-field `pde` |

    Each but the drift also comes as `persistence_…`, the error of predicting no change.

    >>> truth = torch.rand(2, 3, 1, 8, 8)
    >>> enn.training.horizon_metrics(truth, truth, truth[:, 0])["nrmse"].tolist()
    [[0.0, 0.0, 0.0], [0.0, 0.0, 0.0]]
    """
    weight = torch.ones_like(truth) if mask is None else mask.to(truth)

    def mean(x: Tensor) -> Tensor:
        return safe_divide((weight * x).flatten(2).sum(2), weight.flatten(2).sum(2))

    def spectrum(x: Tensor) -> Tensor:
        single = (weight * x).flatten(0, 2)[:, None]
        return StructureFactor(radial=True)(single).reshape(*x.shape[:2], -1)

    def energy(x: Tensor, equation: PhaseField) -> Tensor:
        return torch.stack([equation.energy(frame, **coefficients) for frame in x.unbind(1)], 1)

    centre = mean(truth).view(*truth.shape[:2], *[1] * (truth.ndim - 2))
    spread, true_spectrum = mean((truth - centre) ** 2), spectrum(truth)
    gained = (prediction.double() - start[:, None]).flatten(3).mean(3)
    metrics = {"mass_drift": gained.abs().amax(2).to(truth)}
    for prefix, guess in (("", prediction), ("persistence_", start[:, None].expand_as(truth))):
        metrics[f"{prefix}nrmse"] = safe_divide(mean((guess - truth) ** 2), spread).sqrt()
        gap = (spectrum(guess) - true_spectrum).norm(dim=2)
        metrics[f"{prefix}structure_error"] = safe_divide(gap, true_spectrum.norm(dim=2))
        if isinstance(pde, PhaseField) and bool(weight.all()):
            true_energy = energy(truth, pde)
            excess = (energy(guess, pde) - true_energy).abs()
            metrics[f"{prefix}energy_error"] = safe_divide(excess, true_energy.abs())
    return metrics
