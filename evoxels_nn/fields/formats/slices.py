"""A folder or glob of numbered TIFF or PNG slices."""

import glob
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

import numpy as np

from evoxels_nn.fields.formats.png import open_png
from evoxels_nn.fields.formats.stored import (
    Contents,
    Index,
    LazyArray,
    Refusal,
    Request,
    Stored,
    realise,
)
from evoxels_nn.fields.formats.tiff import open_tiff

_OPENERS = {".tif": open_tiff, ".tiff": open_tiff, ".png": open_png}


def _numbers(path: Path) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", f"{path.parent}/{path.stem}")]


def _find(path: Path) -> list[Path]:
    """The one family of names that differ only in their numbers; lone files are strays."""
    found = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path)))
    families = defaultdict(list)
    for file in found:
        if file.suffix.lower() in _OPENERS and file.is_file() and not file.name.startswith("."):
            name = re.sub(r"\d+", "*", file.stem) + file.suffix[:4]
            families[re.sub(r"\d+", "*", str(file.parent)), name.lower()].append(file)
    if not families:
        raise Refusal("There are no TIFF or PNG slices there. Check the folder or the pattern.")
    stacks = {key: files for key, files in families.items() if len(files) > 1} or families
    if len(stacks) > 1:
        raise Refusal(
            "Its images do not form one numbered stack. Choose with a pattern: "
            f"{', '.join(sorted(name for _, name in stacks)[:10])}."
        )
    return sorted(next(iter(stacks.values())), key=_numbers)


def _check_numbering(files: list[Path]) -> None:
    steps = np.diff(np.array([_numbers(file) for file in files], dtype=object), axis=0)
    varying = np.flatnonzero((steps != 0).any(axis=0))
    if len(varying) > 1 and (steps[:, varying] != steps[:, varying[:1]]).any():
        raise Refusal(
            f"More than one number varies between {files[0].name} and {files[-1].name}, so it "
            "may hold several stacks. Choose one with a pattern."
        )
    gaps = steps[:, varying[0]] if len(varying) else np.zeros(len(steps))
    usual = max(min(gaps), 1) if len(gaps) > 1 else 1
    for (before, after), gap in zip(pairwise(files), gaps, strict=True):
        if gap == 0:
            raise Refusal(f"{before.name} and {after.name} have the same number. Remove one.")
        if gap != usual:
            missing = _numbers(before)[varying[0]] + usual
            raise Refusal(
                f"There is a gap in the slice numbers: {missing} is missing between "
                f"{before.name} and {after.name}. Restore it, or renumber the slices."
            )


def _read_slice(file: Path, max_bytes: float) -> Contents:
    request = Request(max_bytes=max_bytes)
    try:
        with _OPENERS[file.suffix.lower()](file, request) as stored:
            contents = realise(stored, request)
    except Refusal as refusal:
        raise Refusal(f"Slice {file.name}: {refusal}") from None
    except Exception as error:
        raise Refusal(f"{file.name} is truncated or damaged ({error}). Copy it again.") from error
    (array,) = contents.arrays.values()
    if array.size != np.prod(array.shape[-2:]):
        raise Refusal(f"{file.name} is a stack of shape {array.shape}, not a slice. Load it alone.")
    return contents._replace(arrays={"image": array.reshape(array.shape[-2:])})


@contextmanager
def open_slices(path: Path, request: Request) -> Iterator[Stored]:
    files = _find(path)
    if len(files) > 1:
        _check_numbering(files)
    first = _read_slice(files[0], request.max_bytes)
    model = first.arrays["image"]

    def read(index: Index) -> np.ndarray:
        wanted = files[index[0]]
        volume = np.empty((len(wanted), *model[index[1:]].shape), model.dtype)
        for target, file in zip(volume, wanted, strict=True):
            image = _read_slice(file, request.max_bytes).arrays["image"]
            if (image.shape, image.dtype) != (model.shape, model.dtype):
                raise Refusal(
                    f"The slices are of unequal size or type: {files[0].name} is {model.shape} "
                    f"{model.dtype}, {file.name} is {image.shape} {image.dtype}. "
                    "Export them again, or move the odd one out."
                )
            target[...] = image[index[1:]]
        return volume

    # Slices do not know their distance, so voxels are taken to be as deep as they are wide.
    spacing = (first.spacing[-1], *first.spacing[-2:])
    lazy = LazyArray((len(files), *model.shape), model.dtype, read)
    yield Stored({"image": lazy}, spacing, unit=first.unit)
