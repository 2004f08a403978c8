"""The pictures of a `simulate` run."""

import argparse
from pathlib import Path

import numpy as np
import torch

from evoxels_nn import equations
from evoxels_nn.cli.outputs import with_figures
from evoxels_nn.equations.phase_field import PhaseField
from evoxels_nn.fields import VoxelFields, plots
from evoxels_nn.fields.stream import FrameStream
from evoxels_nn.fields.tables import write_csv

_MOST_PICTURES = 25


class RunPictures:
    """Of a state it shows one field: φ, species b, the concentration, or the labels."""

    def __init__(
        self, pde: equations.Equation, fields: VoxelFields, options: argparse.Namespace
    ) -> None:
        self._pde, self._fields, self._options = pde, fields, options
        self._out = Path(options.out)
        self._label, self._names, self._solid = "concentration c", None, None
        if isinstance(pde, equations.MultiPhaseField):
            is_chosen = options.phase is not None or options.threshold is not None
            labels = [] if is_chosen else np.unique(fields[fields.main_name()]).tolist()
            self._label = "" if is_chosen else "label"
            self._names = dict(enumerate([f"{n:g}" for n in labels] or ["rest", "phase"]))
        elif isinstance(pde, PhaseField):
            self._label = "phase field φ"
        elif isinstance(pde, equations.GrayScott):
            self._label = "species b"
        elif isinstance(pde, equations.SmoothedBoundary):
            self._solid = (torch.as_tensor(pde.mask)[0, 0] == 0).cpu().numpy()
        self.live = plots.LiveView(
            self._out / "last.png", None, self._names, self._label, self._solid
        )

    def shown(self, frame: np.ndarray) -> VoxelFields:
        """The mask of a command is sharp, so there the state is the concentration."""
        fields, is_labels = self._fields, isinstance(self._pde, equations.MultiPhaseField)
        array = frame.argmax(0) if is_labels else frame[-1]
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

    def _span(self, stream: FrameStream, chosen: np.ndarray) -> tuple[float, float]:
        pores = ... if self._solid is None else ~self._solid
        fields = (stream.frame(int(index))[-1][pores] for index in chosen)
        ends = np.array([(field.min(), field.max()) for field in fields])
        return float(ends.min()), float(ends.max())

    def _energy(self, pde: PhaseField, stream: FrameStream, times: np.ndarray) -> None:
        frames = (torch.from_numpy(stream.frame(index))[None] for index in range(len(times)))
        energies = [pde.energy(frame.to(self._options.device)).item() for frame in frames]
        rows = zip(times.tolist(), energies, strict=True)
        write_csv(self._out / "energy.csv", [{"time": t, "energy": energy} for t, energy in rows])
        for path in with_figures(self._out / "energy.png", self._options):
            plots.save(plots.energy(times, energies), path)
