"""Finds the numbered slices in a folder or under a pattern, and their order."""

import glob
import re
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

import numpy as np

from evoxels_nn.fields.formats.stored import Refusal


def matches(path: Path) -> list[Path]:
    """Folders that exist are taken by their names, even if those hold brackets."""
    if path.is_dir():
        return list(path.iterdir())
    home = next(folder for folder in path.parents if folder.is_dir())
    pattern = str(path.relative_to(home))
    literal = pattern.replace("[", "[[]")
    names = glob.glob(literal, root_dir=home) or glob.glob(pattern, root_dir=home)
    return [home / name for name in names]


def _numbers(path: Path) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", f"{path.parent}/{path.stem}")]


def find_slices(pictures: list[Path]) -> list[Path]:
    """The one family of names that differ only in their numbers; lone files are strays."""
    families = defaultdict(list)
    for file in pictures:
        name = re.sub(r"\d+", "*", file.stem) + file.suffix[:4]
        families[re.sub(r"\d+", "*", str(file.parent)), name.lower()].append(file)
    if not families:
        raise Refusal("It holds no TIFF, PNG, BMP or JPEG slices. Check the folder or the pattern.")
    stacks = {key: files for key, files in families.items() if len(files) > 1} or families
    if len(stacks) > 1:
        raise Refusal(
            "Its images do not form one numbered stack. Choose with a pattern: "
            f"{', '.join(sorted(name for _, name in stacks)[:10])}."
        )
    return sorted(next(iter(stacks.values())), key=_numbers)


def check_numbering(files: list[Path]) -> None:
    if len(files) < 2:
        return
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
