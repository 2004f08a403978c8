"""One module per file format, and the choice between them."""

import errno
import glob
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

import h5py

from evoxels_nn.fields.formats import amira, metaimage, mrc, nifti, nrrd, payload, raw
from evoxels_nn.fields.formats.containers import hdf5, matlab, npy, ome_zarr
from evoxels_nn.fields.formats.pictures import imagej, picture, slices, tiff
from evoxels_nn.fields.formats.stored import Contents, Refusal, Request, Stored
from evoxels_nn.fields.formats.vtk import image_data, legacy, writing
from evoxels_nn.fields.samples import located

Reader = Callable[[Path, Request], AbstractContextManager[Stored]]

_READERS: dict[str, Reader] = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8", ".ome"), tiff.open_tiff),
    **dict.fromkeys(picture.SUFFIXES, picture.open_picture),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs", ".nx"), hdf5.open_hdf5),
    **dict.fromkeys((".dream3d", ".h5oina", ".oh5"), hdf5.open_hdf5),
    **dict.fromkeys((".raw", ".bin", ".vol"), raw.open_raw),
    **dict.fromkeys((".am", ".amiramesh"), amira.open_amira),
    **dict.fromkeys((".nrrd", ".nhdr"), nrrd.open_nrrd),
    **dict.fromkeys((".mha", ".mhd"), metaimage.open_metaimage),
    **dict.fromkeys((".nii", ".nii.gz", ".hdr"), nifti.open_nifti),
    **dict.fromkeys((".mrc", ".mrc.gz", ".map", ".map.gz", ".rec", ".ccp4"), mrc.open_mrc),
    **dict.fromkeys((".zarr", ".zarr.zip", ".ozx"), ome_zarr.open_zarr),
    ".vti": image_data.open_vti,
    ".pvd": image_data.open_pvd,
    ".vtk": legacy.open_legacy,
    ".npy": npy.open_npy,
    ".npz": npy.open_npz,
    ".mat": matlab.open_mat,
}
FOR_VTK = (".vti", ".vtk", ".pvd")
_WRITERS: dict[str, Callable[[Path, Contents], None]] = {
    **dict.fromkeys((".h5", ".hdf5"), hdf5.write),
    **dict.fromkeys((".tif", ".tiff"), imagej.write),
    ".npz": npy.write_npz,
    ".zarr": ome_zarr.write,
    ".vti": writing.write_vti,
    ".vtk": writing.write_legacy,
    ".pvd": writing.write_series,
}


def has_image_suffix(path: Path) -> bool:
    return path.name.lower().endswith(tuple(_READERS))


def _reader(path: Path, request: Request) -> Reader:
    if path.is_dir():
        is_zarr = ome_zarr.is_zarr(path) or path.suffix == ".zarr"
        return ome_zarr.open_zarr if is_zarr else slices.open_slices
    if not path.exists():
        return slices.open_slices
    if path.stat().st_size == 0:
        raise Refusal("It is empty. Copy or export it again.")
    reader = next((r for end, r in _READERS.items() if path.name.lower().endswith(end)), None)
    if request.shape is not None and reader in (None, mrc.open_mrc):  # scanners too write .rec
        return raw.open_raw
    if reader is None and not h5py.is_hdf5(path):
        raise Refusal(
            f"The file type {path.suffix!r} is unknown. Use one of {', '.join(_READERS)}, "
            "or give shape and dtype for raw data."
        )
    if reader is not raw.open_raw and (request.shape or request.dtype):
        raise Refusal("shape and dtype describe raw files, and this one has a header. Omit them.")
    return reader or hdf5.open_hdf5


@contextmanager
def opened(path: Path, request: Request) -> Iterator[Stored]:
    """What the file states. An error, also one from reading within the block, names the file."""
    path = located(path)
    if not (path.exists() or glob.has_magic(str(path))):
        raise FileNotFoundError(f"There is no file {path}. Check the name and the folder.")
    try:
        with payload.views_closed(), _reader(path, request)(path, request) as stored:
            yield stored
    except Refusal as refusal:
        raise ValueError(f"Cannot read {path}. {refusal}") from None
    except (PermissionError, ImportError):
        raise
    except Exception as error:  # each decoder has exceptions of its own for a damaged file
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            raise MemoryError(
                f"There is too little memory for {path} ({error}). Read a part with crop= (--crop)."
            ) from None
        raise ValueError(
            f"Cannot read {path}. It is truncated, damaged or not what its suffix says "
            f"({type(error).__name__}: {error}). Copy or export it again."
        ) from error


def files_of(path: Path, request: Request) -> list[Path]:
    """The file itself, and those that it leads to as far as it can be read."""
    with suppress(ValueError, OSError, ImportError, MemoryError), opened(path, request) as stored:
        return [located(path), *stored.files]
    return [path]


def write(path: Path, contents: Contents) -> None:
    writer = _WRITERS.get(path.suffix.lower())
    if writer is None:
        raise ValueError(f"Cannot write {path.suffix!r} files. Use one of {', '.join(_WRITERS)}.")
    writer(path.expanduser(), contents)
