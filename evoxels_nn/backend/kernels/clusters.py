"""Labels the clusters of a mask on the host."""

import numpy as np
import torch

from evoxels_nn.backend.kernels import native


def label(mask: np.ndarray) -> tuple[np.ndarray, int]:
    """Labels from 1 for voxels joined through faces, 0 for the rest, and how many clusters.

    SciPy gives the same, but importing it takes longer than a whole solve on a small scan.
    """
    if mask.size >= 2**31 or native.library() is None:
        from scipy import ndimage

        return ndimage.label(mask)
    # A view as bytes may hold other values than 1 for true.
    mask, labels = np.ascontiguousarray(mask, bool), np.empty(mask.shape, np.int32)
    mask = np.not_equal(mask.view(np.uint8), 0)
    arrays, shape = (mask.ctypes.data, labels.ctypes.data), (1, 1, *mask.shape)[-3:]
    return labels, native.call("label_clusters", *arrays, *shape, torch.get_num_threads())


def look_up(flags: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """`flags[labels]` for a vector of bytes, without NumPy's wider copy of the labels."""
    if labels.dtype != np.int32 or not labels.flags.c_contiguous or native.library() is None:
        return flags[labels]
    flags, found = np.ascontiguousarray(flags), np.empty(labels.shape, flags.dtype)
    arrays = flags.ctypes.data, labels.ctypes.data, found.ctypes.data
    native.call("look_up", *arrays, labels.size, torch.get_num_threads())
    return found
