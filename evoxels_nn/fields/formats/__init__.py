"""One module per file format, and the choice between them."""

import glob
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

from evoxels_nn.fields.formats import hdf5, matlab, npy, png, raw, slices, tiff, vtk
from evoxels_nn.fields.formats.stored import Contents, Refusal, Request, Stored, realise

Reader = Callable[[Path, Request], AbstractContextManager[Stored]]

_READERS: dict[str, Reader] = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8"), tiff.open_tiff),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".dream3d"), hdf5.open_hdf5),
    **dict.fromkeys((".raw", ".bin", ".vol"), raw.open_raw),
    ".png": png.open_png,
    ".npy": npy.open_npy,
    ".npz": npy.open_npz,
    ".mat": matlab.open_mat,
}
_WRITERS: dict[str, Callable[[Path, Contents], None]] = {
    **dict.fromkeys((".h5", ".hdf5"), hdf5.write),
    **dict.fromkeys((".tif", ".tiff"), tiff.write),
    ".npz": npy.write_npz,
    ".vti": vtk.write_vti,
    ".vtk": vtk.write_legacy,
    ".pvd": vtk.write_series,
}


def _reader(path: Path, request: Request) -> Reader:
    if path.is_dir() or (not path.exists() and glob.has_magic(str(path))):
        return slices.open_slices
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}. Check the name and the folder.")
    if path.stat().st_size == 0:
        raise Refusal("It is empty. Copy or export it again.")
    reader = _READERS.get(path.suffix.lower())
    if reader is None and request.shape is None:
        raise Refusal(
            f"The file type {path.suffix!r} is unknown. Use one of {', '.join(_READERS)}, "
            "or give shape and dtype for raw data."
        )
    if reader not in (None, raw.open_raw) and (request.shape or request.dtype):
        raise Refusal("shape and dtype describe raw files, and this one has a header. Omit them.")
    return reader or raw.open_raw


def read(path: Path, request: Request) -> Contents:
    path = path.expanduser()
    try:
        with _reader(path, request)(path, request) as stored:
            return realise(stored, request)
    except Refusal as refusal:
        raise ValueError(f"Cannot read {path}. {refusal}") from None
    except (FileNotFoundError, PermissionError, MemoryError):
        raise
    except Exception as error:  # each decoder has exceptions of its own for a damaged file
        raise ValueError(
            f"Cannot read {path}. It is truncated, damaged or not what its suffix says "
            f"({type(error).__name__}: {error}). Copy or export it again."
        ) from error


def write(path: Path, contents: Contents) -> None:
    writer = _WRITERS.get(path.suffix.lower())
    if writer is None:
        raise ValueError(f"Cannot write {path.suffix!r} files. Use one of {', '.join(_WRITERS)}.")
    writer(path.expanduser(), contents)
