"""Colour samples as codes and a small palette, which takes a quarter of the memory."""

import numpy as np

from evoxels_nn.fields.formats.stored import Indexed, Refusal

NOT_FLAT = (
    "It is a colour image, and not one of a few distinct flat colours, so its labels are "
    "ambiguous. Save it as grey or indexed and without smoothing. If that axis is not colour, name "
    "all axes with axes= (--axes): say, ZYX."
)
_LONGEST_PALETTE = 256


def opaque(dtype: np.dtype) -> int:
    return 1 if dtype.kind in "bf" else 65535 if dtype.str[1:] == "u2" else 255


def from_samples(samples: np.ndarray) -> Indexed:
    """For `(*space, samples)`: grey, grey and alpha, RGB or RGBA."""
    if samples.shape[-1] == 1:
        return Indexed(samples[..., 0], [None], False)
    codes = np.empty(samples.shape[:-1], samples.dtype if samples.dtype != bool else np.uint8)
    planes = zip(samples, codes, strict=True) if samples.ndim > 3 else [(samples, codes)]
    return Indexed(codes, [_index(plane, target) for plane, target in planes], False)


def _index(samples: np.ndarray, codes: np.ndarray) -> np.ndarray | None:
    """Fill `codes`, and return their palette."""
    count, full = samples.shape[-1], opaque(samples.dtype)
    bands = [samples[..., band if count > 2 else 0] for band in range(3)]
    alpha = samples[..., -1] if count in (2, 4) else np.broadcast_to(full, codes.shape)
    is_grey = count == 2 or (samples[..., : count - (count == 4)] == samples[..., :1]).all()
    if count > 4 and not is_grey:
        raise Refusal(NOT_FLAT)
    found = None if is_grey and (alpha == full).all() else _palette(np.stack([*bands, alpha], -1))
    if found is None and not is_grey:
        raise Refusal(NOT_FLAT)
    palette, codes[...] = found or (None, bands[0])
    return palette


def _palette(rgba: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """None if there are too many colours. Only the first pixel of each run is sorted."""
    pixels = rgba.reshape(-1, 4)
    starts = np.flatnonzero(np.r_[True, (pixels[1:] != pixels[:-1]).any(1)])
    palette, of_runs = np.unique(pixels[starts], axis=0, return_inverse=True)
    if len(palette) > _LONGEST_PALETTE:
        return None
    codes = np.repeat(of_runs.ravel().astype(np.uint8), np.diff(starts, append=len(pixels)))
    return palette.astype(float), codes.reshape(rgba.shape[:-1])
