"""The stiffness of each phase, in the order 00, 11, 22, 12, 02, 01 with engineering shear."""

from typing import Any

import torch
from torch import Tensor

from evoxels_nn.inputs import check_range, has_data

PAIRS = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}
_IN_PLANE = [0, 1, 5]
_HOURGLASS = 0.4  # κ/μ, with which a voxel bends about as a full hexahedron does, but never locks
_ROUNDING = 1e-4  # of the largest entry


def lame(first: Tensor, shear: Tensor, ndim: int) -> Tensor:
    """The isotropic matrices for λ and μ."""
    is_normal = (torch.arange(len(PAIRS[ndim]), device=shear.device) < ndim).to(shear)
    first, shear = first[..., None, None], shear[..., None, None]
    return first * is_normal.outer(is_normal) + shear * torch.diag(1 + is_normal)


def isotropic(young: Tensor, poisson: Tensor, ndim: int) -> Tensor:
    shear = young / (2 * (1 + poisson))
    return lame(2 * shear * poisson / (1 - 2 * poisson), shear, ndim)


def check_isotropic(young: Any, poisson: Any) -> None:
    check_range("young", young, "non-negative")
    check_range("poisson", poisson)
    if has_data(poisson):
        values = torch.func.debug_unwrap(poisson.detach())
        if not -1 < values.min() <= values.max() < 0.5:
            raise ValueError(
                f"poisson must lie between −1 and 0.5, exclusive; got {values.tolist()}. For a "
                "solid that hardly compresses, take 0.49."
            )


def check_anisotropic(stiffness: Tensor, is_mirrored: bool) -> None:
    size = stiffness.shape[-1] if stiffness.ndim else 0
    if stiffness.ndim != 3 or stiffness.shape[1:] not in ((6, 6), (3, 3)):
        raise ValueError(
            f"stiffness must be (channels, 6, 6), or (channels, 3, 3) in 2D; got "
            f"{tuple(stiffness.shape)}."
        )
    check_range("stiffness", stiffness)
    if not has_data(stiffness):
        return
    values = torch.func.debug_unwrap(stiffness.detach()).cpu().double().reshape(-1, size, size)
    slack = _ROUNDING * values.abs().amax((1, 2), keepdim=True)
    if ((values - values.mT).abs() > slack).any():
        raise ValueError("stiffness must be symmetric. Give both halves of each matrix.")
    if ((torch.linalg.eigvalsh(values)[:, 0] <= 0) & values.flatten(1).any(1)).any():
        raise ValueError(
            "stiffness must be positive definite, or some strain would cost no energy. Check its "
            "entries and their order: 00, 11, 22, 12, 02, 01."
        )
    if is_mirrored and (values.abs() * ~orthotropic(values) > slack).any():
        raise ValueError(
            'With sides="mirror", the phases must be symmetric under mirroring too, and this '
            'stiffness couples a shear to another strain. Use sides="periodic".'
        )


def for_axes(stiffness: Tensor, ndim: int) -> Tensor:
    if stiffness.shape[-1] == 3 and ndim == 3:
        raise ValueError("A volume needs a stiffness of (channels, 6, 6), and this one is 3 × 3.")
    if stiffness.shape[-1] == 6 and ndim == 2:
        stiffness = stiffness[:, _IN_PLANE][:, :, _IN_PLANE]
    return (stiffness + stiffness.mT) / 2


def orthotropic(like: Tensor) -> Tensor:
    """Which entries survive mirroring."""
    index = torch.arange(size := like.shape[-1], device=like.device)
    is_normal = index < (2 if size == 3 else 3)
    return (is_normal[:, None] & is_normal) | (index[:, None] == index)


def kelvin_moduli(stiffness: Tensor) -> Tensor:
    """The eigenvalues that do not depend on the axes. In 3D and if isotropic, 2μ and 3K."""
    index = torch.arange(size := stiffness.shape[-1], device=stiffness.device)
    scale = (1 + (index >= (2 if size == 3 else 3))).to(stiffness).sqrt()
    return torch.linalg.eigvalsh(stiffness * scale.outer(scale))


def hourglass(moduli: Tensor) -> Tensor:
    """κ for each matrix. It is linear in them."""
    shears = moduli.diagonal(0, -2, -1)[..., 2 if moduli.shape[-1] == 3 else 3 :]
    return _HOURGLASS * shears.mean(-1)


def hourglass_slope(like: Tensor) -> Tensor:
    """The derivative of κ with respect to a matrix."""
    size = like.shape[-1]
    identity = torch.eye(size**2, dtype=like.dtype, device=like.device)
    return hourglass(identity.view(size, size, size, size))


def nearest_isotropic(moduli: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """λ and μ, averaged over all orientations."""
    diagonal = moduli.diagonal()
    volumetric = moduli[:ndim, :ndim].sum()
    trace = diagonal[:ndim].sum() + 2 * diagonal[ndim:].sum()
    shear = (trace - volumetric / ndim) / (ndim**2 + ndim - 2)
    return (volumetric / ndim - 2 * shear) / ndim, shear
