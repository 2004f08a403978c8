"""The calibration in a TIFF's own tags, and in those of microscopes and of Amira."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

from evoxels_nn.fields.formats.amira import take_bounding_box
from evoxels_nn.fields.formats.pictures.picture import FINEST_PRINT
from evoxels_nn.fields.formats.stored import Index, LazyArray, Stored, with_names
from evoxels_nn.fields.units import clean_unit, metres

_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
_SCREENS_AND_PRINTERS = (72, 96, 100, 120, 144, 150, 200, 300, 600)  # dots per inch


def pixel_size(page: Any) -> dict[str, float]:
    return {axis: 1 / n for axis, n in zip("XY", page.resolution, strict=True) if n}


def describes_a_print(sizes: dict[str, float], unit: str | None) -> bool:
    if len(set(sizes.values())) != 1 or not (length := metres(unit)):
        return False
    dots = 0.0254 / (sizes["X"] * length)
    return dots < FINEST_PRINT if length == 0.0254 else round(dots) in _SCREENS_AND_PRINTERS


def calibrate(stored: Stored, file: Any, page: Any) -> None:
    (lazy,) = stored.arrays.values()
    sizes, unit = pixel_size(page), _UNITS.get(page.resolutionunit)
    if box := re.search(r"^\s*BoundingBox\s+(.*)", page.description, re.MULTILINE):
        letters = with_names((lazy.axes or "").replace("s", "?"))
        counts = dict(zip(letters, lazy.shape, strict=False))
        take_bounding_box(stored, box[1], [counts.get(axis, 1) for axis in "XYZ"])
    elif file.is_fei and "PixelWidth" in (scan := file.fei_metadata.get("Scan", {})):
        width = scan["PixelWidth"]
        stored.spacing, stored.unit = {"X": width, "Y": scan.get("PixelHeight", width)}, "m"
    elif file.is_sem and len(size := file.sem_metadata.get("ap_image_pixel_size", ())) == 3:
        stored.spacing, stored.unit = dict.fromkeys("XY", size[1]), clean_unit(size[2])  # Zeiss
    elif unit == "inch" and page.software == "InsightToolkit":  # ITK counts in millimetres
        stored.spacing, stored.unit = {a: float(f"{25.4 * h:.6g}") for a, h in sizes.items()}, "mm"
    elif not describes_a_print(sizes, unit) and (unit or len(set(sizes.values())) > 1):
        stored.spacing, stored.unit = sizes, unit


def cut_data_bar(stored: Stored, file: Any) -> None:
    """FEI's microscopes add a bar of text below the rows that they have scanned."""
    ((name, lazy),) = stored.arrays.items()
    header, axes = file.fei_metadata or {}, lazy.axes or ""
    scanned = [header.get("Image", {}).get(f"Resolution{axis}") for axis in "YX"]
    if "YX" not in axes or not all(isinstance(n, int) and n > 0 for n in scanned):
        return
    place = axes.index("YX")
    rows, columns = lazy.shape[place : place + 2]
    if columns != scanned[1]:
        stored.doubts.append(
            f"It was scanned {scanned[1]} pixels wide and is now {columns}, so a bar of text may "
            "be left in it, and its pixel size may be out of date. Check both."
        )
    elif rows > scanned[0]:
        shape = (*lazy.shape[:place], scanned[0], *lazy.shape[place + 1 :])
        stored.arrays[name] = replace(lazy, shape=shape, read=partial(_within, lazy, shape))


def _within(lazy: LazyArray, shape: tuple[int, ...], index: Index) -> Any:
    return lazy.read(tuple(slice(*part.indices(n)) for part, n in zip(index, shape, strict=True)))
