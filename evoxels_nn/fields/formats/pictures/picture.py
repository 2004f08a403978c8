"""PNG, BMP and JPEG: one slice, in grey, colour or with a palette."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, ImageFile, ImageMode, JpegImagePlugin, PngImagePlugin

from evoxels_nn.fields.formats.stored import (
    Index,
    Indexed,
    LazyArray,
    Refusal,
    Request,
    Stored,
    cut_short,
)

SUFFIXES = (".png", ".bmp", ".jpg", ".jpeg")
FINEST_PRINT = 2500  # dots per inch; fewer describe a print or a screen, and not the sample
# Not Image.open, whose own pixel limit could not be adjusted through max_bytes.
_DECODERS: dict[bytes, Any] = {
    b"\x89P": PngImagePlugin.PngImageFile,
    b"BM": BmpImagePlugin.BmpImageFile,
    b"\xff\xd8": JpegImagePlugin.JpegImageFile,
}


@contextmanager
def open_picture(path: Path, request: Request) -> Iterator[Stored]:
    with path.open("rb") as file:
        start = file.read(30)
    if start[:2] not in _DECODERS:
        raise cut_short("it begins like no PNG, BMP or JPEG")
    # Given a path, Pillow would map the file, and keep it mapped.
    with path.open("rb") as file, _DECODERS[start[:2]](file) as image:
        if image.format == "PNG" and image.n_frames > 1:
            raise Refusal("It is an animation. Export its frames as slices, or as a TIFF stack.")
        lazy = _lazy(image)
        if image.format == "PNG" and start[24] == 16 and start[25] != 0:
            lazy = _deep(path, image, start[25])
        elif image.format == "BMP" and image.mode == "1" and start[28] == 8:
            # Pillow would read these bytes as bits, since the palette is black and white.
            lazy.dtype, lazy.read = np.dtype("u1"), partial(_black_and_white, path)
        elif image.format == "BMP" and image.mode in ("1", "L") and start[28] == 4:
            raise Refusal("Pillow misreads this kind of 4-bit BMP. Save it as PNG or with 8 bits.")
        stored = Stored({"image": lazy})
        dots = [float(n) for n in image.info.get("dpi", (0, 0))]
        if min(dots) > FINEST_PRINT:
            stored.spacing = {a: float(f"{25400 / n:.6g}") for a, n in zip("XY", dots, strict=True)}
            stored.unit = "um"
        if image.format == "JPEG":
            stored.doubts.append(
                "JPEG blurs labels into grey values. Choose a phase with threshold= (--threshold)."
            )
        yield stored


def _lazy(image: Any) -> LazyArray:
    mode = ImageMode.getmode(image.mode)
    colours = (len(mode.bands),) if len(mode.bands) > 1 else ()
    shape = (image.height, image.width, *colours)

    def read(index: Index) -> np.ndarray | Indexed:
        # Data loaders often turn this on, and a cut file would then end in black.
        lenient, ImageFile.LOAD_TRUNCATED_IMAGES = ImageFile.LOAD_TRUNCATED_IMAGES, False
        try:
            values = np.asarray(image)[index]
        finally:
            ImageFile.LOAD_TRUNCATED_IMAGES = lenient
        if image.mode != "P":
            return values
        image.apply_transparency()
        return Indexed(values, [np.reshape(image.getpalette("RGBA"), (-1, 4)).astype(float)], True)

    return LazyArray(shape, np.dtype(mode.typestr), read, "YXS"[: len(shape)], math.prod(shape))


def _black_and_white(path: Path, index: Index) -> np.ndarray:
    return imagecodecs.bmp_decode(path.read_bytes(), asrgb=True)[..., 0][index]


def _deep(path: Path, image: Any, colour_type: int) -> LazyArray:
    """Pillow would keep only the high byte of each sample."""
    shape = (image.height, image.width, {2: 3, 4: 2, 6: 4}[colour_type])

    def read(index: Index) -> np.ndarray:
        return imagecodecs.png_decode(path.read_bytes())[index]

    return LazyArray(shape, np.dtype("u2"), read, "YXS", math.prod(shape))
