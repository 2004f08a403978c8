"""NIfTI 1 and 2. nibabel parses the header, and shows the axes reversed from their stored order."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from evoxels_nn.fields.formats import payload
from evoxels_nn.fields.formats.directions import take_steps
from evoxels_nn.fields.formats.stored import Refusal, Request, Stored, by_letter, decimal, optional

_UNITS = {1: "m", 2: "mm", 3: "um"}


@contextmanager
def open_nifti(path: Path, request: Request) -> Iterator[Stored]:
    image = optional("nibabel", "NIfTI").load(path)
    header, proxy = image.header, image.dataobj
    if len(proxy.shape) > 5:
        raise Refusal(f"Its array has the shape {proxy.shape}. Save at most 5 axes.")
    source = Path(image.file_map["image"].filename)
    stored = Stored(padding="TCZ", files=[source])
    axes = (_take_geometry(stored, image) + "TC")[: len(proxy.shape)][::-1]
    shape, dtype = payload.counts(proxy.shape[::-1], "the shape"), header.get_data_dtype()
    if dtype.names:  # RGB
        shape, dtype, axes = (*shape, len(dtype.names)), dtype[0], axes + "S"
    lazy = payload.of_file(source, proxy.offset, shape, dtype, axes)
    stored.arrays["image"] = lazy
    if (proxy.slope, proxy.inter) != (1, 0):
        slope = np.float64(proxy.slope)
        stored.arrays["image"] = lazy.mapped(lambda values: values * slope + proxy.inter, float)
    yield stored


def _take_geometry(stored: Stored, image: Any) -> str:
    """Returns the space axes, the fastest first."""
    header, sizes = image.header, image.header.get_zooms()
    stored.spacing = by_letter(sizes)
    stored.interval = decimal(sizes[3]) if len(sizes) > 3 else None
    if "xyzt_units" not in header:  # the older Analyze
        return "XYZ"
    stored.unit = _UNITS.get(int(header["xyzt_units"]) % 8)
    if not (header["sform_code"] or header["qform_code"]):
        return "XYZ"
    from_sizes, stored.origin_is_centre = list(stored.spacing.values()), True
    names = take_steps(stored, image.affine[:3, :3].T, image.affine[:3, 3])
    from_affine = [stored.spacing[name] for name in names[: len(from_sizes)]]
    if not np.allclose(from_sizes, from_affine, rtol=1e-3, atol=0):
        chosen = from_sizes if set(from_affine) == {1.0} else from_affine  # 1 is a placeholder
        stored.spacing = dict(zip(names, chosen, strict=False))
        stored.scale_doubts.append(
            f"It gives the voxel size as {from_sizes[::-1]} and as {from_affine[::-1]}, and "
            f"{chosen[::-1]} is taken."
        )
    return names
