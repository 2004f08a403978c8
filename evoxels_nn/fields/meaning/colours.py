"""Labels from the colours of a picture. A colour's label is its brightness, from 0 to 255.

So a label depends on neither the order of a palette nor the other colours in a crop.
"""

import numpy as np

from evoxels_nn.fields.formats.pictures.palettes import NOT_FLAT, opaque
from evoxels_nn.fields.formats.stored import Indexed, Refusal, cut_short

MOST_COLOURS = 32
BY_PLACE = "Its colours are many or alike, so the labels are places in its palette."
_LEAST_DIFFERENCE = 8  # of 255, in some band; closer colours come from smoothing or compression
_BRIGHTNESS = np.array([0.299, 0.587, 0.114])  # ITU-R BT.601


def to_labels(image: Indexed, assumed: list[str]) -> tuple[np.ndarray, dict[int, str] | None]:
    """The labels, and their colours unless they are grey."""
    codes, palettes, is_stored = image
    if all(palette is None for palette in palettes):
        return codes, None
    shares = codes.reshape(len(palettes), -1)
    used = [np.unique(share) for share in shares]
    seen = [_colours(*pair) for pair in zip(used, palettes, strict=True)]
    distinct, places = np.unique(np.concatenate(seen), axis=0, return_inverse=True)
    labels, legend = _decide(distinct, codes.dtype, assumed)
    if labels is None:
        if not (is_stored and all(np.array_equal(p, palettes[0]) for p in palettes)):  # type: ignore[arg-type]
            raise Refusal(NOT_FLAT)
        assumed.append(BY_PLACE)
        return codes, None
    result = np.empty(shares.shape, labels.dtype)
    own_labels = np.split(labels[places.ravel()], np.cumsum([len(own) for own in used])[:-1])
    for target, share, own, table in zip(result, shares, used, own_labels, strict=True):
        for start in range(0, len(share), 2**22):  # an index takes 8 bytes
            part = slice(start, start + 2**22)
            target[part] = table[np.searchsorted(own, share[part])]
    return result.reshape(codes.shape), legend


def _colours(codes: np.ndarray, palette: np.ndarray | None) -> np.ndarray:
    if palette is None:
        return np.stack([codes, codes, codes, np.full(len(codes), opaque(codes.dtype))], 1)
    if codes.max() >= len(palette):
        raise cut_short(f"a pixel has colour {codes.max()} of a palette of {len(palette)}")
    return palette[codes.astype(int)]


def _decide(
    rgba: np.ndarray, dtype: np.dtype, assumed: list[str]
) -> tuple[np.ndarray | None, dict[int, str] | None]:
    """A label for each of the distinct colours, if they make a label image."""
    rgb, alpha = rgba[:, :3], rgba[:, 3]
    count = len(np.unique(rgb, axis=0))
    if count == 1 and (len(rgba) > 1 or not alpha[0]):
        assumed.append("Only its alpha band varies, so that is taken as the image.")
        return alpha.astype(dtype), None
    if count < len(rgba):  # a colour is transparent in some places
        if set(alpha[alpha > 0]) == {alpha.max()}:
            return _by_brightness(np.where(alpha[:, None] > 0, rgb, np.nan), dtype, assumed)
        assumed.append("Its alpha band is left out.")
    if (rgb == rgb[:, :1]).all():
        grey = rgb[:, 0].astype(dtype)
        return grey if len(np.unique(grey)) == count else None, None
    return _by_brightness(rgb, dtype, assumed)


def _by_brightness(
    rgb: np.ndarray, dtype: np.dtype, assumed: list[str]
) -> tuple[np.ndarray | None, dict[int, str] | None]:
    """Transparent pixels, given as NaN, share a label."""
    top = np.nanmax(rgb)
    white = 65535 if top >= 256 else 1 if top <= 1 and dtype.kind == "f" else 255
    bands = np.nan_to_num((rgb * (255 / white) + 1e-6).clip(0, 255), nan=-255).astype(int)
    count = len(np.unique(np.nan_to_num(rgb, nan=-1), axis=0))
    colours, places = np.unique(bands, axis=0, return_inverse=True)
    if not len(colours) == count <= MOST_COLOURS:
        return None, None
    if (np.abs(colours[:, None] - colours).max(2) < _LEAST_DIFFERENCE).sum() > count:
        return None, None
    labels, legend = np.empty(count, np.uint8), {}
    # Greys choose first. A colour as bright as an earlier one takes the next free label.
    for i in sorted(range(count), key=lambda i: (colours[i, 0] < 0, np.ptp(colours[i]) > 0)):
        label = max(round(colours[i] @ _BRIGHTNESS), 0)
        while label in legend:
            label = (label + 1) % 256
        labels[i] = label
        legend[label] = "transparent" if colours[i, 0] < 0 else f"#{bytes([*colours[i]]).hex()}"
    legend = dict(sorted(legend.items()))
    listed = ", ".join(f"{label} for {colour}" for label, colour in legend.items())
    assumed.append(f"Its colours are taken as labels, numbered by brightness: {listed}.")
    return labels[places.ravel()], legend
