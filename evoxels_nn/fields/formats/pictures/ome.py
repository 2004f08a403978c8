"""OME-XML: which files make up an image, and its calibration."""

import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from evoxels_nn.fields.formats.stored import Refusal, Stored
from evoxels_nn.fields.units import clean_unit


class Description:
    def __init__(self, xml: str | bytes) -> None:
        self._root = ElementTree.fromstring(xml)
        self._pixels = [p for p in self._root.findall(".//{*}Pixels") if p.findall("{*}TiffData")]

    @property
    def xml(self) -> str:
        return ElementTree.tostring(self._root, encoding="unicode")

    @property
    def planes(self) -> int:
        sizes = ([int(p.get(f"Size{axis}", 1)) for axis in "ZCT"] for p in self._pixels)
        return sum(map(math.prod, sizes))

    @property
    def elsewhere(self) -> str | None:
        """The file that holds the real description."""
        stub = self._root.find("{*}BinaryOnly")
        return None if stub is None else stub.get("MetadataFile")

    def files(self, folder: Path) -> list[Path]:
        """Those that hold its planes, if there are several. A single one may have been renamed."""
        names = {uuid.get("FileName"): uuid for uuid in self._root.findall(".//{*}UUID")}
        own = self._root.get("UUID")
        paths = {folder / name: uuid.text for name, uuid in names.items() if name}
        if len(paths) == 1 and (own is None or own in paths.values()):
            return [path for path in paths if path.is_file()]
        for path, uuid in paths.items():
            if not path.is_file() and uuid != own:
                raise Refusal(f"Its planes in {path.name} are missing. Put that file back.")
        return list(paths)

    def names_channels(self, image: int) -> bool:
        """Whether they are more than what tifffile calls an axis that it was told nothing of."""
        channels = self._pixels[image].findall("{*}Channel")
        is_described = any(set(c.attrib) - {"ID", "SamplesPerPixel"} for c in channels)
        return is_described or "tifffile" not in self._root.get("Creator", "")

    def calibrate(self, stored: Stored, image: int) -> None:
        pixels: Any = self._pixels[image]
        stated = [axis for axis in "ZYX" if pixels.get(f"PhysicalSize{axis}")]
        stored.spacing = {axis: float(pixels.get(f"PhysicalSize{axis}")) for axis in stated}
        stored.units = {a: clean_unit(pixels.get(f"PhysicalSize{a}Unit", "µm")) for a in stated}
        stored.interval = float(pixels.get("TimeIncrement") or 0) or None
        planes = [plane for plane in pixels.findall("{*}Plane") if plane.get("DeltaT")]
        starts = {int(p.get("TheT", 0)): float(p.get("DeltaT")) for p in reversed(planes)}
        if len(set(starts.values())) == int(pixels.get("SizeT", 1)) > 1:
            stored.times = np.array([starts[frame] for frame in sorted(starts)])
