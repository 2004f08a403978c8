"""TIFF: plain stacks, also appended in chunks, ImageJ, and OME in one file or several."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tifffile

from evoxels_nn.fields.formats.attributes import take_attributes
from evoxels_nn.fields.formats.pictures import imagej, ome, tiff_log, tiff_pages, tiff_tags
from evoxels_nn.fields.formats.stored import LazyArray, Refusal, Request, Stored, choose, cut_short

_COLOUR = (2, 5, 6)  # photometric interpretations: RGB, CMYK and YCbCr
WHITE_ZERO = (
    "It is stored with white as zero. The values are taken as stored, so the high ones are those "
    "that a viewer shows dark. Choose the phase accordingly."
)


@contextmanager
def open_tiff(path: Path, request: Request, as_it_looks: bool = False) -> Iterator[Stored]:
    """`as_it_looks` turns over a picture that is stored with white as zero."""
    with tiff_log.listening() as complaints:
        description, files = ome_description(path)
        planes = files[-1] if path.suffix == ".ome" else path
        options = {"omexml": description.xml} if description and files[0] != planes else {}
        with tifffile.TiffFile(planes, **options) as file:
            stored = _describe(file, description, request.dataset)
            stored.files = files
            if as_it_looks and stored.is_white_zero:
                ((name, lazy),) = stored.arrays.items()
                stored.arrays[name] = tiff_pages.with_black_zero(lazy, file.pages.first)
            complaints.raise_any()
            yield stored
        complaints.raise_any()


def ome_description(path: Path) -> tuple[ome.Description | None, list[Path]]:
    """The description, and the files: first the one that holds it, then those with the planes."""
    xml: str | bytes | None = path.read_bytes() if path.suffix == ".ome" else None
    if xml is None:
        with tifffile.TiffFile(path) as file:
            xml = file.ome_metadata
    if xml is None:
        return None, [path]
    description = ome.Description(xml)
    if description.elsewhere and (other := path.with_name(description.elsewhere)) != path:
        if not other.is_file():
            raise Refusal(f"It is one part of {other.name}, which is missing. Put that file back.")
        return ome_description(other)
    return description, list(dict.fromkeys([path, *description.files(path.parent)]))


def _describe(file: Any, description: ome.Description | None, wanted: str | None) -> Stored:
    series = [s for s in file.series if not s.keyframe.is_reduced] or file.series
    if not series:
        raise cut_short("it has no page")
    if series[0].kind != "ome":
        if description is not None and description.planes:
            raise cut_short("its pages do not match its OME description")
        description = None
    stored, number = Stored(), 0
    is_whole = wanted is None and description is None
    if is_mixed := is_whole and _has_mixed_polarity(file, series):
        pages = [tiff_pages.with_black_zero(_alone(page), page) for page in _full_pages(file)]
        stored.arrays["image"] = _joined(pages, stored)
        stored.doubts.append(tiff_pages.MIXED)
    elif is_whole and (chunks := _chunks(file, series)):
        stored.arrays["image"] = _joined(chunks, stored)
    else:
        number = int(choose(map(str, range(len(series))), wanted))
        axes = _axes(file, series[number], description, number)
        stored.arrays["image"] = tiff_pages.of_series(file, series[number], axes)
    page = series[number].keyframe
    stored.is_white_zero = tiff_pages.is_white_zero(page) and not is_mixed
    if stored.is_white_zero and not (file.is_imagej or page.software.startswith("tifffile")):
        stored.doubts.append(WHITE_ZERO)  # to those two, the values count and not the look
    tiff_tags.cut_data_bar(stored, file)
    if description is not None:
        description.calibrate(stored, number)
    elif file.is_imagej:
        imagej.calibrate(stored, file.imagej_metadata, page)
    # Bio-Formats fills the tags with 1 µm where it knows no size.
    if not (stored.spacing or file.is_imagej or "Bio-Formats" in page.software):
        tiff_tags.calibrate(stored, file, page)
    if series[number].kind == "shaped":
        _take_shaped(stored, file.shaped_metadata[number], tiff_tags.pixel_size(page))
    return stored


def _take_shaped(stored: Stored, header: dict[str, Any], pixel: dict[str, float]) -> None:
    """What was passed to tifffile as metadata, often in ImageJ's words: spacing is the depth."""
    described = {key: value for key, value in header.items() if key not in ("axes", "shape")}
    take_attributes(stored, stored.arrays["image"], described)
    if set(pixel.values()) - {1.0} and isinstance(header.get("spacing"), int | float):
        stored.spacing = pixel | {"Z": header["spacing"]}


def _axes(file: Any, series: Any, description: ome.Description | None, number: int) -> str | None:
    axes, key, count = series.axes, series.keyframe, series.shape[0]
    if axes == "SYX" and series.kind == "shaped" and "axes" not in file.shaped_metadata[number]:
        return "sYX"  # tifffile has stored stacks of 3 or 4 pages as colour planes
    if axes == "CYX" and description and count > 4 and not description.names_channels(number):
        return "cYX"
    if axes in ("CYX", "CYXS") and series.kind == "imagej" and count > 2:
        return axes if imagej.names_channels(file.imagej_metadata) else "c" + axes[1:]
    has_alpha = key.samplesperpixel == 2 and any(key.extrasamples)
    if "S" in axes and "C" not in axes and key.photometric not in _COLOUR and not has_alpha:
        axes = axes.replace("S", "C")
    return "".join(axis if axis in "TCZYXS" else "?" for axis in axes)


def _full_pages(file: Any) -> list[Any]:
    return [page for page in (p.aspage() for p in file.pages) if not page.is_reduced]


def _alone(page: Any) -> LazyArray:
    return tiff_pages.of_pages([page], (1, *page.shape), page, "?" + page.axes)


def _has_mixed_polarity(file: Any, series: list[Any]) -> bool:
    if len(series) == 1 and series[0].kind in ("shaped", "imagej"):  # one call has written it
        return False
    return len(set(map(tiff_pages.is_white_zero, _full_pages(file)))) > 1


def _chunks(file: Any, series: list[Any]) -> list[LazyArray]:
    """The stacks that were written one after the other, if there are several."""
    first = series[0]
    is_longer = first.kind == "imagej" and len(file.pages) > len(first) and len(first.shape) <= 3
    if is_longer and len(pages := _full_pages(file)) > len(first):
        return list(map(_alone, pages))  # its header counts only the first chunk
    if len(series) == 1:
        return []
    chunks = []
    for number, own in enumerate(series):
        axes = (_axes(file, own, None, number) or "").replace("s", "?").replace("Z", "?")
        lazy = tiff_pages.of_series(file, own, axes)
        chunks.append(lazy.reshaped((1, *lazy.shape), "?" + axes) if axes[0] in "YS" else lazy)
    return chunks


def _joined(chunks: list[LazyArray], stored: Stored) -> LazyArray:
    kinds = {(chunk.shape[1:], chunk.dtype.name, chunk.axes) for chunk in chunks}
    if len(kinds) > 1:
        raise Refusal(
            f"Its images have unequal sizes or types: {sorted(kind[:2] for kind in kinds)[:9]}. "
            f"Export it again, or choose from 0 to {len(chunks) - 1} with dataset= (--dataset)."
        )
    if any(chunk.shape[0] > 1 for chunk in chunks):
        stored.doubts.append(
            f"Its {len(chunks)} stacks are taken as chunks of one, and joined. If they are "
            f"separate images, choose from 0 to {len(chunks) - 1} with dataset= (--dataset)."
        )
    return tiff_pages.joined(chunks, chunks[0].axes or "")
