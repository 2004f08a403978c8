"""Named NumPy arrays on one voxel grid."""

from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.distributed import meshes
from evoxels_nn.distributed.partition import WHOLE
from evoxels_nn.errors import warn_of_assumption
from evoxels_nn.fields import formats, meaning, selection, split
from evoxels_nn.fields.formats.stored import Contents, Crop, Request
from evoxels_nn.fields.units import clean_unit
from evoxels_nn.inputs import Spacing, as_spacing, is_split, per_axis

MAX_BYTES = 8 * 2**30


class VoxelFields(MutableMapping[str, np.ndarray]):
    """Named arrays on one grid, with its `shape`, `spacing`, `origin` and `unit`.

    A field is `(*space)`, `(channels, *space)` or, as a series at `times`,
    `(time, channels, *space)`. Assigning a layer's output drops its batch axis of length 1.

    Args:
        fields: one array, which becomes the field "image", or several by name.
        spacing: the voxel size, as one number or one per axis in stored order.
        origin: the position of the grid's low corner.
        unit: the unit of both, such as "um".
        shape: the grid's shape, if the first field has more than the space axes.
        times: the time of each frame of a series.
        axes: the names of the space axes, such as "zyx", if they are known.

    `colours` gives the colour of each label, such as `{76: "#ff0000"}`, after loading a picture.

    >>> fields = enn.VoxelFields(np.eye(4, dtype=np.uint8), spacing=0.5, unit="um")
    >>> fields["solid"] = fields.tensor(phase=1)
    >>> fields["solid"].shape, fields.spacing
    ((4, 4), (0.5, 0.5))
    """

    # Also for objects that an earlier release has pickled.
    axes: str | None = None
    colours: dict[int, str] | None = None
    _partition = WHOLE
    _is_vector: Mapping[str, bool] = MappingProxyType({})  # as far as a file has told

    def __init__(
        self,
        fields: np.ndarray | Tensor | Mapping[str, np.ndarray | Tensor] | None = None,
        spacing: Spacing = 1.0,
        origin: float | Sequence[float] = 0.0,
        unit: str | None = None,
        shape: Sequence[int] | None = None,
        times: Sequence[float] | np.ndarray | None = None,
        axes: str | None = None,
    ) -> None:
        named = {} if fields is None else fields
        named = dict(named) if isinstance(named, Mapping) else {"image": named}
        if shape is None:
            shape = _space_of(next(iter(named.values()))) if named else ()
        self.shape = tuple(int(n) for n in shape)
        if not 1 <= len(self.shape) <= 3:
            raise ValueError(
                f"A grid has 1, 2 or 3 axes, got the shape {self.shape}. "
                "Pass shape= to say which axes are space."
            )
        self.spacing = spacing
        self.origin = tuple(float(x) for x in np.broadcast_to(origin, len(self.shape)))
        self.unit = clean_unit(unit)
        self.times = None if times is None else np.asarray(times, dtype=np.float64)
        self.axes = axes and axes.lower()
        if self.axes and not len(self.axes) == len(set(self.axes) & set("xyz")) == len(self.shape):
            raise ValueError(
                f"axes={axes!r} does not name the {len(self.shape)} space axes. Give x, y or z "
                "for each."
            )
        self._arrays: dict[str, np.ndarray] = {}
        self.update(named)  # type: ignore[arg-type]
        self._main = next(iter(named)) if len(named) == 1 else "image"

    @property
    def spacing(self) -> tuple[float, ...]:
        return self._spacing

    @spacing.setter
    def spacing(self, spacing: Spacing) -> None:
        self._spacing = per_axis(as_spacing(spacing), len(self.shape))

    @classmethod
    def load(
        cls,
        path: str | Path,
        *,
        dataset: str | None = None,
        crop: Crop | None = None,
        frame: int | None = None,
        axes: str | None = None,
        shape: Sequence[int] | None = None,
        dtype: Any = None,
        spacing: Spacing | None = None,
        unit: str | None = None,
        max_bytes: float = MAX_BYTES,
        channel: int | None = None,
    ) -> "VoxelFields":
        """Read a file, or a folder or glob of slices. Axes stay in stored order.

        Whatever had to be assumed is told in one `AssumptionWarning`.

        Args:
            path: TIFF, PNG, BMP, JPEG, HDF5, NeXus, DREAM.3D, Zarr, Amira, NRRD, MetaImage,
                NIfTI, MRC, VTK, .npy, .npz, .mat or raw; or "sample:NAME" for one of `datasets`.
            dataset: which array to read from a file that holds several.
            crop: a slice or `(start, stop)` for each space axis.
            frame: read only this frame of a time series.
            axes: what the stored axes are, if the file does not say or is wrong: letters from
                T (time), C (channel), Z, Y, X and S (colour), such as "TYX".
            shape: the shape of a raw file.
            dtype: the type of a raw file, such as "uint8" or ">u2".
            spacing: the voxel size, in place of the file's.
            unit: the unit of `spacing`, or the one to convert the file's spacing to.
            max_bytes: refuse, from the header, to read more than this.
            channel: read only this channel.
        """
        spacing = None if spacing is None else as_spacing(spacing)
        request = Request(
            dataset, crop, frame, axes, shape, dtype, max_bytes, channel, spacing, clean_unit(unit)
        )
        with formats.opened(Path(path), request) as stored:
            found, assumed = meaning.realise(stored, request)
        if assumed:
            warn_of_assumption(f"{path}: {' '.join(assumed)}")
        grid = found.spacing, found.origin, found.unit, found.shape, found.times, found.axes
        fields = cls(found.arrays, *grid)
        fields.colours = found.colours
        fields._is_vector = stored.is_vector if channel is None else {}
        return fields

    @staticmethod
    def load_split(
        path: str | Path,
        *,
        phase: float | Sequence[float] | None = None,
        threshold: float | None = None,
        device: torch.device | str = "cpu",
        mesh: Any = None,
        **options: Any,
    ) -> Tensor:
        """`load(path, **options).tensor(...)` as a DTensor, of which each rank reads its slab.

        It is `(1, channels, *space)`, split along the first space axis. The ranks are those of
        `mesh`, or else all that `torchrun` has started. A `dtype` of torch is that of the result.
        """
        is_torchs = isinstance(options.get("dtype"), torch.dtype)
        dtype = options.pop("dtype") if is_torchs else torch.float32
        mesh = meshes.whole_job(device) if mesh is None else mesh
        fields, layout = split.read(VoxelFields.load, path, mesh, options)
        slab = fields.tensor(phase=phase, threshold=threshold, dtype=dtype, device=mesh.device_type)
        return layout.assemble(slab)

    @staticmethod
    def save_split(
        path: str | Path,
        u: Tensor,
        spacing: Spacing = 1.0,
        origin: float | Sequence[float] = 0.0,
        unit: str | None = None,
    ) -> None:
        """Write a split `(1, channels, *space)` as one ordinary HDF5 file, atomically.

        All ranks call this, and each writes its slab. They must see the same file system.
        """

        def grid(shape: Sequence[int]) -> Contents:
            return VoxelFields(None, spacing, origin, unit, shape)._header()

        split.save(Path(path).expanduser(), u, grid)

    def _header(self, times: np.ndarray | None = None) -> Contents:
        return Contents({}, self.shape, self.spacing, self.origin, self.unit, times, self.axes)

    def save(self, path: str | Path, vectors: str | Sequence[str] | None = None) -> None:
        """Write atomically, by suffix: .h5, .npz, .vti, .vtk, .pvd; one field as .tif or .zarr.

        `vectors` names the fields whose channel i points along axis i, such as a flux. VTK gets
        them as x, y, z. If it is left out, each field with a channel per axis is taken for one,
        with an `AssumptionWarning`. Other formats keep all channels as they are.
        """
        times = self.times
        lengths = {len(a) for a in self._arrays.values() if a.ndim == len(self.shape) + 2}
        if len(lengths | ({len(times)} if times is not None and lengths else set())) > 1:
            raise ValueError(
                f"The series have {sorted(lengths)} frames, and times has "
                f"{'no' if times is None else len(times)} entries. Make them equal."
            )
        if not self._arrays:
            raise ValueError("There is no field to save. Assign one first: fields['c'] = u.")
        grid = self.shape, self.spacing, self.origin, self.unit, times, self.axes
        found = self._vectors(vectors, Path(path))
        formats.write(Path(path), Contents(self._arrays, *grid, vectors=found))

    def _vectors(self, given: str | Sequence[str] | None, path: Path) -> tuple[str, ...]:
        ndim = len(self.shape)
        fitting = [name for name, a in self.items() if a.shape[-ndim - 1 : -ndim] == (ndim,)]
        if given is not None:
            names = (given,) if isinstance(given, str) else tuple(given)
            if unfit := [name for name in names if name not in fitting]:
                raise ValueError(
                    f"vectors names {unfit[0]!r}, which is no field with {ndim} channels. "
                    f"Choose from {fitting}."
                )
            return names
        assumed = [name for name in fitting if name not in self._is_vector and ndim > 1]
        if assumed and path.suffix.lower() in formats.FOR_VTK:
            warn_of_assumption(
                f"{path}: {assumed} have a channel per axis, so they are written as vectors, with "
                f"x first. Confirm it with vectors={assumed}, or keep their order with vectors=[]."
            )
        return tuple(name for name in fitting if name in assumed or self._is_vector.get(name))

    def tensor(
        self,
        name: str | None = None,
        *,
        phase: float | Sequence[float] | None = None,
        threshold: float | None = None,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str | None = None,
    ) -> Tensor:
        """A copy of a field as `(1, channels, *space)`, or `(1, time, channels, *space)`.

        With `phase`, one label or several, it is 1 on those labels and 0 elsewhere. With
        `threshold`, it is 1 where the value is at least that.
        """
        array = self[self.main_name() if name is None else name]
        if phase is not None and threshold is not None:
            raise ValueError("Give either phase or threshold, not both.")
        if phase is not None:
            array = selection.by_labels(array, np.atleast_1d(phase), self._partition)
        elif threshold is not None:
            array = selection.by_threshold(array, threshold, self._partition)
        plain = np.array(array, np.float64 if dtype == torch.float64 else np.float32, order="C")
        place = torch.get_default_device() if device is None else device
        tensor = torch.from_numpy(plain).to(place, dtype)
        return tensor[None, None] if array.ndim == len(self.shape) else tensor[None]

    def main_name(self) -> str:
        """The field that is meant where none is named: "image", or the only one there was."""
        for name in ("image", self._main):
            if name in self._arrays:
                return name
        if len(self) == 1:
            return next(iter(self))
        raise ValueError(f"There are several fields. Name one of {', '.join(map(repr, self))}.")

    def __getitem__(self, name: str) -> np.ndarray:
        if name == "image" and name not in self._arrays:
            name = self._main
        if name not in self._arrays:
            raise KeyError(f"No field {name!r}. Choose from {', '.join(map(repr, self))}.")
        return self._arrays[name]

    def __setitem__(self, name: str, value: np.ndarray | Tensor) -> None:
        if not isinstance(name, str) or not name or not name.isprintable():
            raise ValueError(f"A field name must be printable text, got {name!r}.")
        ndim = len(self.shape)
        _refuse_split(value)
        if isinstance(value, Tensor):
            value = value.detach().cpu()
            array = (value.float() if value.dtype == torch.bfloat16 else value).numpy().copy()
        else:
            array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"The field {name!r} must hold real numbers, got {array.dtype}.")
        given = array.shape
        is_series = not isinstance(value, Tensor) and self.times is not None
        if array.ndim == ndim + 3 or (array.ndim == ndim + 2 and not is_series):
            if len(array) == 1:
                array = array[0, 0] if array.shape[:-ndim] == (1, 1) else array[0]
            elif isinstance(value, Tensor):
                raise ValueError(f"{name!r} is a batch of {len(array)}. Store one: u[:1].")
        if array.shape[-ndim:] != self.shape or array.ndim > ndim + 2:
            raise ValueError(
                f"The field {name!r} has shape {given}, but the grid is {self.shape}. "
                "Crop it to match, or put it in a VoxelFields of its own."
            )
        self._arrays[name] = array
        self._is_vector = {other: told for other, told in self._is_vector.items() if other != name}

    def __contains__(self, name: object) -> bool:
        return name in self._arrays

    def __delitem__(self, name: str) -> None:
        del self._arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __repr__(self) -> str:
        grid = f"shape={self.shape}, spacing={self.spacing}, unit={self.unit!r}"
        return f"VoxelFields({list(self)}, {grid})"


def _refuse_split(value: object) -> None:
    if is_split(value):
        raise TypeError(
            "VoxelFields holds whole arrays, and this one is split. Write it with "
            "VoxelFields.save_split(path, u), or gather it with u.full_tensor()."
        )


def _space_of(value: np.ndarray | Tensor) -> tuple[int, ...]:
    shape = tuple(np.shape(value))
    return shape[2:] if isinstance(value, Tensor) and len(shape) > 3 else shape
