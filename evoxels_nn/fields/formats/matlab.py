"""MATLAB .mat files, with the axes as MATLAB shows them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from evoxels_nn.fields.formats.hdf5 import numeric_datasets
from evoxels_nn.fields.formats.stored import (
    Index,
    LazyArray,
    Request,
    Stored,
    choose,
    images_among,
)

_TYPES = {"double": "float64", "single": "float32", "logical": "uint8"}
_TYPES |= {name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")}


@contextmanager
def open_mat(path: Path, request: Request) -> Iterator[Stored]:
    if not h5py.is_hdf5(path):
        yield _version_5(path, request.dataset)
        return
    with h5py.File(path, "r") as file:  # version 7.3 stores the axes reversed
        found = {n: d for n, d in numeric_datasets(file).items() if not n.startswith("#")}
        shapes = {name: dataset.shape for name, dataset in found.items()}
        name = choose(images_among(shapes, request.dataset), request.dataset)
        data = found[name]
        lazy = LazyArray(data.shape[::-1], data.dtype, lambda index: data[index[::-1]].T)
        yield Stored({name: lazy})


def _version_5(path: Path, wanted: str | None) -> Stored:
    from scipy import io

    found = {name: (shape, kind) for name, shape, kind in io.whosmat(path) if kind in _TYPES}
    name = choose(images_among({n: shape for n, (shape, _) in found.items()}, wanted), wanted)
    shape, kind = found[name]

    def read(index: Index) -> np.ndarray:
        return io.loadmat(path, variable_names=[name])[name][index]

    return Stored({name: LazyArray(shape, np.dtype(_TYPES[kind]), read, None, math.prod(shape))})
