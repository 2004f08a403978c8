"""MRC and CCP4 maps. mrcfile parses the header."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from evoxels_nn.fields.formats import payload
from evoxels_nn.fields.formats.directions import SHEARED
from evoxels_nn.fields.formats.stored import Request, Stored, cut_short, optional

_IMOD = 1146047817


@contextmanager
def open_mrc(path: Path, request: Request) -> Iterator[Stored]:
    mrcfile = optional("mrcfile", "MRC")
    with mrcfile.open(path, header_only=True) as file:
        header = file.header
    dtype = mrcfile.utils.data_dtype_from_header(header)
    if dtype == np.int8 and _has_unsigned_bytes(header):
        dtype = np.dtype(np.uint8)
    shape = payload.counts((header.nz, header.ny, header.nx), "the shape")
    order = [int(header.maps), int(header.mapr), int(header.mapc)]
    axes = "".join("XYZ"[i - 1] for i in order) if sorted(order) == [1, 2, 3] else "ZYX"
    if header.ispg >= 401 and header.nz > header.mz > 0:  # a stack of volumes
        if header.nz % header.mz:
            raise cut_short(f"its {header.nz} sections make no whole volumes of {header.mz}")
        shape, axes = (shape[0] // int(header.mz), int(header.mz), *shape[1:]), "T" + axes
    lazy = payload.of_file(path, header.nbytes + int(header.nsymbt), shape, dtype, axes)
    cell = zip("XYZ", header.cella.item(), (header.mx, header.my, header.mz), strict=True)
    spacing = {axis: float(f"{length / int(n):.7g}") for axis, length, n in cell if n > 0}
    origin = dict(zip("XYZ", map(float, header.origin.item()), strict=True))
    if not any(origin.values()):  # then the numbers of the first voxel place it
        starts = zip(axes[-3:], (header.nzstart, header.nystart, header.nxstart), strict=True)
        origin = {axis: int(start) * spacing.get(axis, 1.0) for axis, start in starts}
    stored = Stored({"image": lazy}, spacing, origin, "Å", padding="Z", origin_is_centre=True)
    if any(angle and abs(angle - 90) > 0.1 for angle in header.cellb.item()):
        stored.doubts.append(SHEARED)
    yield stored


def _has_unsigned_bytes(header: Any) -> bool:
    """The standard has signed bytes, but IMOD and older software wrote them unsigned."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, 152)
    return not flags & 1 if stamp == _IMOD else header.dmax > 127
