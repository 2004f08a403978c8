"""The datasets that an HDF5 file leads to, also in other files, and whether each can be read."""

import math
from pathlib import Path
from typing import Any

import h5py

from evoxels_nn.fields.formats.stored import LazyArray, Refusal, optional


class Tree:
    def __init__(self, file: Any) -> None:
        self.datasets: dict[str, Any] = {}  # the numeric ones, under each path that leads to them
        self.missing: dict[str, str] = {}  # the targets of links that lead nowhere
        self._visit(file, "", set())

    def _visit(self, group: Any, path: str, seen: set[Any]) -> None:
        seen.add(group.id)
        for name in group:
            link = group.get(name, getlink=True)
            try:
                item = group[name]
            except (KeyError, RuntimeError):
                if isinstance(link, h5py.HardLink):
                    raise
                if isinstance(link, h5py.ExternalLink):
                    self.missing[f"{path}{name}"] = f"{link.path} in {link.filename}"
                continue
            if isinstance(item, h5py.Group) and item.id not in seen:
                self._visit(item, f"{path}{name}/", seen)
            elif isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "biuf":
                self.datasets[f"{path}{name}"] = item

    def distinct(self, names: list[str]) -> list[str]:
        """One name for each dataset."""
        return list({self.datasets[name].id: name for name in reversed(names)}.values())[::-1]

    def check_links(self, wanted: str | None) -> None:
        for name, target in self.missing.items():
            if wanted is None or wanted.strip("/") in name or name in wanted:
                others = ", or choose another array with dataset=" if self.datasets else ""
                raise Refusal(
                    f"Its {name} links to {target}, which is missing or damaged. "
                    f"Put that file back{others}."
                )


def as_lazy(data: Any, axes: str | None = None) -> LazyArray:
    return LazyArray(data.shape, data.dtype, data.__getitem__, axes, math.prod(data.chunks or ()))


def make_readable(data: Any, depth: int = 0) -> list[Path]:
    """Load its filters, and list the files that hold its values.

    HDF5 itself gives zeros for a part whose file is missing or short.
    """
    properties, home = data.id.get_create_plist(), Path(data.file.filename)
    filters = [properties.get_filter(i)[0] for i in range(properties.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, filters)):
        optional("hdf5plugin", "The compression of this HDF5 file")
    if absent := [code for code in filters if not h5py.h5z.filter_avail(code)]:
        raise Refusal(f"It needs the unknown HDF5 filter {absent[0]}. Repack it with gzip.")
    if data.external or depth > 8:
        raise Refusal("Its values lie in raw files or in a chain of others. Repack it: h5repack.")
    files, sources = [home], data.virtual_sources() if data.is_virtual else []
    for file, name in dict.fromkeys((source.file_name, source.dset_name) for source in sources):
        beside = [home] if file == "." else [home.parent / file, home.parent / Path(file).name]
        try:
            with h5py.File(next(filter(Path.is_file, beside), beside[0]), "r") as source:
                files += make_readable(source[name], depth + 1)
        except (OSError, KeyError):
            raise Refusal(
                f"A part of it is {name} in {file}, which is missing or damaged. Put that back."
            ) from None
    return files
