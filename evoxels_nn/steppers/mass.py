"""Conservation of mass for spectral steppers between Dirichlet walls."""

import torch
from torch import Tensor

from evoxels_nn.backend.transforms.fourier import Fourier
from evoxels_nn.backend.transforms.spectra import Spectra
from evoxels_nn.equations.system import System


def leaks_mass(system: System) -> bool:
    """Filtering in a sine basis changes the mean, which a conserving equation forbids."""
    return system.pde.conserves_mass and system.grid.has_dirichlet


def filtered(
    system: System,
    rate: Tensor,
    factor: Tensor,
    weight: Tensor,
    onto: Tensor | None = None,
    spectra: Spectra | Fourier | None = None,
) -> Tensor:
    """`onto` + `rate` with its spectrum multiplied by `factor`, which is `weight` at k = 0."""
    spectra = system.grid.spectra if spectra is None else spectra
    if not leaks_mass(system):
        return spectra.filter(rate, factor, onto)
    change = restore_mass(system, spectra, spectra.filter(rate, factor), weight * rate, factor)
    return change if onto is None else onto + change


def restore_mass(
    system: System, spectra: Spectra | Fourier, change: Tensor, explicit: Tensor, factor: Tensor
) -> Tensor:
    """Give `change` the mean of the `explicit` change, by adding a filtered constant.

    With that shape the filter stays symmetric and no stronger than before, hence stable.
    """
    grid = system.grid
    shape = spectra.filter(torch.ones_like(change), factor)
    return change + grid.mean(explicit - change) / grid.mean(shape) * shape
