"""The pictures of a `simulate` run."""

import argparse
from pathlib import Path

import numpy as np
import torch

from evoxels_nn import equations
from evoxels_nn.cli import history
from evoxels_nn.cli.outputs import with_figures
from evoxels_nn.equations.phase_field import PhaseField
from evoxels_nn.fields import VoxelFields, plots
from evoxels_nn.fields.stream import FrameStream
from evoxels_nn.fields.tables import write_csv

GRAINS = "grains.tif"
_MOST_PICTURES = 25
_GOLDEN = 0.6180339887  # spreads successive ids over the colours


class RunPictures:
    """Of a state it shows one field: φ, species b, the concentration, or the labels."""

    def __init__(
        self, pde: equations.Equation, fields: VoxelFields, options: argparse.Namespace
    ) -> None:
        self._pde, self._fields, self._options = pde, fields, options
        self._out = Path(options.out)
        self._label, self._names, self._solid = "concentration c", None, None
        if isinstance(pde, equations.MultiPhaseField):
            self._names = dict(enumerate(history.phase_names(fields, options)))
            self._label = "" if self._names[0] == "rest" else "label"
        elif isinstance(pde, equations.GrainGrowth):
            self._label = "a shade for each grain"
        elif isinstance(pde, PhaseField):
            self._label = "phase field φ"
        elif isinstance(pde, equations.GrayScott):
            self._label = "species b"
        if getattr(pde, "mask", None) is not None:
            self._solid = (torch.as_tensor(pde.mask)[0, 0] == 0).cpu().numpy()
        self.live = plots.LiveView(
            self._out / "last.png", None, self._names, self._label, self._solid
        )

    def shown(self, frame: np.ndarray) -> VoxelFields:
        """The mask of a command is sharp, so there the state is the concentration."""
        is_labels = isinstance(self._pde, equations.MultiPhaseField)
        array = frame.argmax(0) if is_labels else frame[-1]
        if isinstance(self._pde, equations.GrainGrowth):
            array = (self._grains(frame) * _GOLDEN % 1).astype(np.float32)
        return self._on_grid(array)

    def _grains(self, frame: np.ndarray) -> np.ndarray:
        return self._pde.to_labels(torch.from_numpy(frame)[None])[0, 0].numpy()  # type: ignore[operator]

    def _on_grid(self, array: np.ndarray) -> VoxelFields:
        fields = self._fields
        return VoxelFields(array, fields.spacing, fields.origin, fields.unit, axes=fields.axes)

    def finish(self, stream: FrameStream, times: np.ndarray) -> None:
        """Frames are read back one at a time, so that memory does not grow with their number."""
        chosen = np.unique(np.linspace(0, len(times) - 1, _MOST_PICTURES).round().astype(int))
        limits = None if self._names else self._span(stream, chosen)
        legend = self._names, self._label, self._solid
        for name, index in (("first.png", 0), ("last.png", len(times) - 1)):
            for path in with_figures(self._out / name, self._options):
                view = plots.LiveView(path, limits, *legend)
                view.update(self.shown(stream.frame(index)), f"t = {times[index]:g}")
        frames = (self.shown(stream.frame(int(index))) for index in chosen)
        plots.gif(frames, self._out / "evolution.gif", limits, 10, 0, times[chosen], *legend)
        if isinstance(self._pde, PhaseField):
            self._energy(self._pde, stream, times)
        if isinstance(self._pde, equations.GrainGrowth):
            last = self._grains(stream.frame(len(times) - 1)).astype(np.int32)
            self._on_grid(last).save(self._out / GRAINS)

    def _span(self, stream: FrameStream, chosen: np.ndarray) -> tuple[float, float]:
        pores = ... if self._solid is None else ~self._solid
        fields = (self.shown(stream.frame(int(index)))["image"][pores] for index in chosen)
        ends = np.array([(field.min(), field.max()) for field in fields])
        return float(ends.min()), float(ends.max())

    def _energy(self, pde: PhaseField, stream: FrameStream, times: np.ndarray) -> None:
        frames = (torch.from_numpy(stream.frame(index))[None] for index in range(len(times)))
        energies = [pde.energy(frame.to(self._options.device)).item() for frame in frames]
        rows = zip(times.tolist(), energies, strict=True)
        write_csv(self._out / "energy.csv", [{"time": t, "energy": energy} for t, energy in rows])
        for path in with_figures(self._out / "energy.png", self._options):
            plots.save(plots.energy(times, energies), path)
