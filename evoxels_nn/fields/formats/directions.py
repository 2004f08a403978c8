"""Axis names and voxel sizes from the step in space that each array axis takes."""

from typing import Any

import numpy as np

from evoxels_nn.fields.formats.stored import Stored, cut_short, decimal

SHEARED = "Its axes are sheared, and are taken as square. Resample it."


def take_steps(stored: Stored, steps: np.ndarray, origin: Any = ()) -> str:
    """Note the spacing and the origin, and name the axes.

    `steps` has a row for each axis, the fastest first. Our positions rise with the index, so the
    origin is measured along each of these directions.
    """
    if not np.isfinite(steps).all() or len(steps) > 3 or np.abs(steps).max() > 1e30:
        raise cut_short("the directions of its axes are unusable")
    sizes = np.linalg.norm(steps, axis=1)
    nearest = np.abs(steps[:, :3]).argmax(1).tolist()
    is_oblique = len(set(nearest)) < len(steps)
    letters = "XYZ"[: len(steps)] if is_oblique else "".join("XYZ"[i] for i in nearest)
    # A norm of rounded components has fewer sound digits than they have.
    stored.spacing = {
        letter: decimal(size) if np.count_nonzero(step) < 2 else float(f"{size:.6g}")
        for letter, size, step in zip(letters, sizes, steps, strict=True)
    }
    if len(origin) >= steps.shape[1]:
        with np.errstate(all="ignore"):
            places = steps / sizes[:, None] @ np.array(origin[: steps.shape[1]], float)
        stored.origin = dict(zip(letters, map(decimal, places), strict=True))
    if (np.abs(np.triu(steps @ steps.T, 1)) > 1e-3 * np.outer(sizes, sizes)).any():
        stored.doubts.append(SHEARED)
    return letters
