"""PNG: one slice, in grey, indexed or grey saved as colour."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import ImageMode, PngImagePlugin

from evoxels_nn.fields.formats.stored import Index, LazyArray, Request, Stored


@contextmanager
def open_png(path: Path, request: Request) -> Iterator[Stored]:
    # Not Image.open, whose own pixel limit could not be adjusted through max_bytes.
    with PngImagePlugin.PngImageFile(path) as image:
        mode = ImageMode.getmode(image.mode)
        colours = (len(mode.bands),) if len(mode.bands) > 1 else ()
        shape = (image.height, image.width, *colours)

        def read(index: Index) -> np.ndarray:
            return np.asarray(image)[index]

        axes = "YXS" if colours else "YX"
        size = int(np.prod(shape, dtype=object))
        yield Stored({"image": LazyArray(shape, np.dtype(mode.typestr), read, axes, size)})
