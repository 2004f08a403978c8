"""ImageJ's header in a TIFF: reading its calibration, and writing fields with one."""

import json
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import tifffile

from evoxels_nn.fields.atomic import atomic_path
from evoxels_nn.fields.formats.pictures.tiff_tags import describes_a_print, pixel_size
from evoxels_nn.fields.formats.stored import Contents, Stored, check_version, own_axes
from evoxels_nn.fields.units import clean_unit, metres

VERSION = 1
_NOTES = "evoxels_nn"  # an entry in the ImageJ header for what ImageJ has no place for
_HIGHEST_POLYNOMIAL, _UNCALIBRATED = 3, 20  # ImageJ's numbers for the functions of a calibration


def names_channels(header: dict[str, Any]) -> bool:
    """Whether they are more than what tifffile calls an axis that it was told nothing of."""
    is_described = header.get("mode", "grayscale") != "grayscale" or "LUTs" in header
    return is_described or str(header.get("ImageJ")) != "1.11a"


def calibrate(stored: Stored, header: dict[str, Any], page: Any) -> None:
    sizes, unit = pixel_size(page), clean_unit(header.get("unit"))
    if "spacing" in header:
        sizes["Z"] = abs(float(header["spacing"]))
    if not (metres(unit) == 0.0254 and describes_a_print(sizes, unit)):
        if unit and "Z" not in sizes and header.get("slices", 1) > 1 and sizes.get("X", 1) != 1:
            sizes["Z"] = 1.0
            stored.scale_doubts.append(
                f"It gives no distance between pages, which to ImageJ means 1 {unit}, so that is "
                "taken. ImageJ also shows 1 where nobody has set it."
            )
        stored.spacing, stored.unit = sizes, unit
        stated = {axis: clean_unit(header.get(f"{axis.lower()}unit")) for axis in "ZYX"}
        stored.units = {axis: own or unit for axis, own in stated.items()}
    stored.interval = float(header.get("finterval", 0)) or None
    if header.get("cf", _UNCALIBRATED) != _UNCALIBRATED and page.dtype.str[1:] in ("u1", "u2"):
        _calibrate_values(stored, header)
    if _NOTES in header:
        _restore(stored, json.loads(unquote(header[_NOTES])), unit)


def _calibrate_values(stored: Stored, header: dict[str, Any]) -> None:
    """ImageJ shows c0 + c1·x + …, and stores signed integers in that way too."""
    lazy, kind = stored.arrays["image"], header["cf"]
    if not 0 <= kind <= _HIGHEST_POLYNOMIAL:
        stored.doubts.append(
            "Its values are taken as stored, and ImageJ shows them through a calibration that is "
            "no polynomial. To apply that, convert the image to 32 bits in ImageJ."
        )
        return
    terms = [float(header.get(f"c{power}", 0)) for power in range(int(kind) + 2)]
    if terms == [-(2**15), 1] and lazy.dtype.itemsize == 2:
        stored.arrays["image"] = lazy.mapped(lambda x: (x ^ np.uint16(2**15)).view("i2"), "i2")
    elif terms != [0, 1]:
        shown = np.polynomial.Polynomial(terms)
        table = shown(np.arange(256**lazy.dtype.itemsize)).astype(np.float32)
        stored.arrays["image"] = lazy.mapped(table.__getitem__, np.float32)


def _restore(stored: Stored, notes: dict[str, Any], unit: str | None) -> None:
    """Restore the exact geometry, and the axes of length 1 that ImageJ drops."""
    check_version(notes["version"], VERSION)
    lazy, shape, axes = stored.arrays["image"], notes["shape"], notes["axes"]
    if tuple(n for n, axis in zip(shape, axes, strict=True) if n > 1 or axis in "YX") != lazy.shape:
        return  # edited since
    stored.arrays, stored.is_ours = {notes["name"]: lazy.reshaped(shape, axes)}, True
    stored.spacing, stored.origin, stored.unit = notes["spacing"], notes["origin"], unit
    stored.times = None if notes["times"] is None else np.array(notes["times"])


def _for_imagej(array: np.ndarray) -> np.ndarray:
    if array.dtype.name in ("uint8", "uint16", "int16", "float32"):
        return array
    if array.dtype.kind == "f":
        return array.astype(np.float32)
    for dtype in (np.uint8, np.uint16, np.int16, np.float32):
        if np.array_equal(narrow := array.astype(dtype), array):
            return narrow
    raise ValueError("ImageJ has no type that holds these integers exactly. Save as .h5.")


def write(path: Path, contents: Contents) -> None:
    (name, array), ndim = contents.only_image("A TIFF"), len(contents.shape)
    ours = own_axes(array.ndim, ndim, "zyx"[-ndim:])
    axes = "".join(axis for axis in "TZCYX" if axis in ours)
    data = _for_imagej(array).transpose([ours.index(axis) for axis in axes])
    times = contents.times.tolist() if contents.times is not None and "T" in axes else None
    notes = {"version": VERSION, "name": name, "axes": axes, "shape": data.shape, "times": times}
    notes |= {"spacing": contents.spacing, "origin": contents.origin}
    header: dict[str, Any] = {"axes": "TZCYXS", _NOTES: quote(json.dumps(notes))}
    if ndim == 3:
        header["spacing"] = contents.spacing[0]
    if contents.unit:
        escaped = (c if c.isascii() else f"\\u{ord(c):04X}" for c in contents.unit)
        header["unit"] = "".join(escaped)
    if times and len(times) > 1 and np.allclose(np.diff(times), times[1] - times[0]):
        header["finterval"] = times[1] - times[0]
    per_unit = [min(1 / h, 2**32 - 1) for h in contents.spacing[:-3:-1]]  # a 32-bit fraction
    # With all six axes spelt out, a length of 1 cannot be taken for something else.
    data = data[tuple(slice(None) if axis in axes else None for axis in "TZCYXS")]
    with atomic_path(path) as scratch:
        tifffile.imwrite(scratch, data, imagej=True, resolution=per_unit, metadata=header)
