"""Labels the clusters of a mask on the host."""

import numpy as np

from evoxels_nn.backend.kernels import native


def label(mask: np.ndarray) -> tuple[np.ndarray, int]:
    """Labels from 1 for voxels joined through faces, 0 for the rest, and how many clusters.

    SciPy gives the same, but importing it takes longer than a whole solve on a small scan.
    """
    if mask.size >= 2**31 or native.library() is None:
        from scipy import ndimage

        return ndimage.label(mask)
    mask, labels = np.ascontiguousarray(mask, bool), np.empty(mask.shape, np.int32)
    arrays = mask.ctypes.data, labels.ctypes.data
    return labels, native.call("label_clusters", *arrays, *(1, 1, *mask.shape)[-3:])
