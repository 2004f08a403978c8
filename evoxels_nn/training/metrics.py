"""How good a predicted trajectory is, frame by frame."""

from collections.abc import Callable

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
    | `vrmse` | with several channels, the mean of each one's own `nrmse` |
    | `structure_error` | the relative L² error of the radial structure factor |
    | `mass_drift` | the largest change of a channel's mean since `start` |
    | `energy_error` | the relative error of `pde.energy`, for a phase-field `pde` |

    Each but the drift also comes as `persistence_…`, the error of predicting no change.

    >>> truth = torch.rand(2, 3, 1, 8, 8)
    >>> enn.training.horizon_metrics(truth, truth, truth[:, 0])["nrmse"].tolist()
    [[0.0, 0.0, 0.0], [0.0, 0.0, 0.0]]
    """
    weight = torch.ones_like(truth) if mask is None else mask.to(truth)

    def spectrum(x: Tensor) -> Tensor:
        single = (weight * x).flatten(0, 2)[:, None]
        return StructureFactor(radial=True)(single).reshape(*x.shape[:2], -1)

    def energy(x: Tensor, equation: PhaseField) -> Tensor:
        return torch.stack([equation.energy(frame, **coefficients) for frame in x.unbind(1)], 1)

    true_spectrum = spectrum(truth)
    gained = (prediction.double() - start[:, None]).flatten(3).mean(3)
    metrics = {"mass_drift": gained.abs().amax(2).to(truth)}
    for prefix, guess in (("", prediction), ("persistence_", start[:, None].expand_as(truth))):
        metrics[f"{prefix}nrmse"] = nrmse(guess, truth, weight)
        if truth.shape[2] > 1:
            each = [
                nrmse(guess[:, :, k], truth[:, :, k], weight[:, :, k])
                for k in range(truth.shape[2])
            ]
            metrics[f"{prefix}vrmse"] = torch.stack(each).mean(0)
        gap = (spectrum(guess) - true_spectrum).norm(dim=2)
        metrics[f"{prefix}structure_error"] = safe_divide(gap, true_spectrum.norm(dim=2))
        if isinstance(pde, PhaseField) and bool(weight.all()):
            true_energy = energy(truth, pde)
            excess = (energy(guess, pde) - true_energy).abs()
            metrics[f"{prefix}energy_error"] = safe_divide(excess, true_energy.abs())
    return metrics


def observation_metrics(prediction: Tensor, truth: Tensor, seen: Tensor) -> dict[str, Tensor]:
    """`nrmse` over a whole series, `(batch, 1)`, and that of keeping to its first prediction."""
    guesses = {"nrmse": prediction, "persistence_nrmse": prediction[:, :1].expand_as(truth)}
    weight = seen[:, None].to(truth)
    return {name: nrmse(x[:, None], truth[:, None], weight) for name, x in guesses.items()}


def nrmse(
    guess: Tensor,
    truth: Tensor,
    weight: Tensor,
    over_slabs: Callable[[Tensor], Tensor] = torch.clone,
) -> Tensor:
    """Over all axes after the first two."""
    guess, truth, weight = (x.flatten(2) for x in (guess, truth, weight))

    def mean(x: Tensor) -> Tensor:
        return safe_divide(over_slabs((weight * x).sum(2)), over_slabs(weight.sum(2)))

    return safe_divide(
        mean((guess - truth) ** 2), mean((truth - mean(truth)[..., None]) ** 2)
    ).sqrt()
