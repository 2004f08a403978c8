"""Chooses a phase by its labels or by a threshold, and says where the image does not suit that."""

import numpy as np

from evoxels_nn.distributed.partition import WHOLE, Partition
from evoxels_nn.errors import warn_of_assumption

MOST_LABELS = 32  # more distinct values are grey levels, or the numbers of grains
_SAMPLE = 2**20  # voxels
_TO_THRESHOLD = "Choose the phase with threshold= (--threshold)."


def by_labels(array: np.ndarray, labels: np.ndarray, partition: Partition = WHOLE) -> np.ndarray:
    selected = np.zeros(array.shape, dtype=bool)
    for label in labels.tolist():
        match = np.isnan(array) if label != label else array == label
        if partition.agree(not match.any()):
            present = np.unique(partition.joined(np.unique(array)))
            listed = ", ".join(f"{value:g}" for value in present[:12].astype(float))
            if len(present) > 12:
                listed += f", … ({len(present)} values; for a grey image give `threshold`)"
            raise ValueError(f"The label {label!r} is not in the image. Its labels are {listed}.")
        selected |= match
    _report_nan(array, selected, partition)
    if is_greyscale(array, partition):
        warn_of_assumption(grey_advice(selected.mean()))
    return selected


def by_threshold(array: np.ndarray, threshold: float, partition: Partition = WHOLE) -> np.ndarray:
    selected = array >= threshold
    _report_nan(array, selected, partition)
    return selected


def grey_advice(share: float) -> str:
    return (
        f"The image is greyscale and not segmented, so that label is one grey level, in "
        f"{share:.2%} of the voxels. {_TO_THRESHOLD}"
    )


def is_greyscale(array: np.ndarray, partition: Partition = WHOLE) -> bool:
    return not partition.agree(not _looks_grey(array))


def _looks_grey(array: np.ndarray) -> bool:
    """Labels come in regions, so most voxels equal their neighbour. Grey levels do not."""
    rows = array.reshape(-1, array.shape[-1])
    rows = rows[:: max(array.size // _SAMPLE, 1)]
    values, which, counts = np.unique(rows[:, 1:], return_inverse=True, return_counts=True)
    if len(values) <= MOST_LABELS:
        return False
    alike = np.bincount(which.ravel(), (rows[:, 1:] == rows[:, :-1]).ravel())
    return bool(np.median(alike / counts) < 0.4)


def _report_nan(array: np.ndarray, selected: np.ndarray, partition: Partition) -> None:
    if array.dtype.kind != "f":
        return
    own = [int(np.count_nonzero(np.isnan(array) & ~selected)), array.size]
    count, size = np.sum(partition.listed(own), 0).tolist()
    if count:
        warn_of_assumption(
            f"{count} voxels ({count / size:.2%}) are NaN, and count as outside the phase. "
            "Crop them off, or give them a label."
        )
