"""The pictures of a `simulate` run."""

from collections import deque
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from evoxels_nn import equations
from evoxels_nn.distributed import meshes
from evoxels_nn.equations.phase_field import PhaseField
from evoxels_nn.fields import VoxelFields, plots
from evoxels_nn.fields.held import HeldFields
from evoxels_nn.fields.split import slab_of
from evoxels_nn.fields.stream import FrameStream
from evoxels_nn.fields.tables import write_csv
from evoxels_nn.simulation import history
from evoxels_nn.simulation.settings import Settings

Forms = Callable[[str], list[Path]]  # from the name of a result to the files in which it is saved
_MOST_PICTURES = 25
_GOLDEN = 0.6180339887  # spreads successive ids over the colours


def grains_file() -> str:
    """Several ranks cannot write one TIFF."""
    return "grains.tif" if meshes.process_count() == 1 else "grains.h5"


class RunPictures:
    """Of a state it shows one field: φ, species b, the concentration, or the labels.

    All ranks of a split run call its methods, and the first draws.
    """

    def __init__(
        self, pde: equations.Equation, fields: HeldFields, settings: Settings, forms: Forms
    ) -> None:
        self._pde = pde
        self._fields = fields
        self._device = settings.device
        self._is_in_log_t = settings.first_frame is not None
        self._forms = forms
        self._label, self._names, self._solid = "concentration c", None, None
        if isinstance(pde, equations.MultiPhaseField):
            self._names = dict(enumerate(history.phase_names(fields, settings)))
            self._label = "" if self._names[0] == "rest" else "label"
        elif isinstance(pde, equations.GrainGrowth):
            self._label = "a shade for each grain"
        elif isinstance(pde, PhaseField):
            self._label = "phase field φ"
        elif isinstance(pde, equations.GrayScott):
            self._label = "species b"
        if getattr(pde, "mask", None) is not None:
            solid = slab_of(torch.as_tensor(pde.mask))[0, 0] == 0
            self._solid = fields.preview(solid.cpu().numpy())["image"]
        self._draws = not fields.partition.place
        self._legend = self._names, self._label, self._solid
        self._live = plots.LiveView(forms("last.png")[0], None, *self._legend)

    def follow(self, frame: np.ndarray, t: float) -> None:
        shown = self._shown(frame)
        if self._draws:
            self._live.update(shown, f"t = {t:g}")

    def _shown(self, frame: np.ndarray) -> VoxelFields:
        """The mask of a command is sharp, so there the state is the concentration."""
        is_labels = isinstance(self._pde, equations.MultiPhaseField)
        array = frame.argmax(0) if is_labels else frame[-1]
        if isinstance(self._pde, equations.GrainGrowth):
            array = (self._grains(frame) * _GOLDEN % 1).astype(np.float32)
        return self._fields.preview(array)

    def _grains(self, frame: np.ndarray) -> np.ndarray:
        labels = self._pde.to_labels(self._state(frame))  # type: ignore[operator]
        return slab_of(labels)[0, 0].cpu().numpy()

    def _state(self, frame: np.ndarray) -> Tensor:
        return self._fields.spread(torch.from_numpy(frame)[None].to(self._device))

    def finish(self, stream: FrameStream, times: np.ndarray) -> None:
        """Frames are read back one at a time, so that memory does not grow with their number."""
        chosen = np.unique(np.linspace(0, len(times) - 1, _MOST_PICTURES).round().astype(int))
        limits = None if self._names else self._span(stream, chosen)
        for name, index in (("first.png", 0), ("last.png", len(times) - 1)):
            shown = self._shown(stream.frame(index))
            for path in self._forms(name) if self._draws else ():
                plots.LiveView(path, limits, *self._legend).update(shown, f"t = {times[index]:g}")
        frames = (self._shown(stream.frame(int(index))) for index in chosen)
        if self._draws:
            path = self._forms("evolution.gif")[0]
            plots.gif(frames, path, limits, 10, 0, times[chosen], *self._legend)
        else:
            deque(frames, maxlen=0)
        if isinstance(self._pde, PhaseField):
            self._energy(self._pde, stream, times)
        if isinstance(self._pde, equations.GrainGrowth):
            self._save_grains(self._grains(stream.frame(len(times) - 1)).astype(np.int32))

    def _save_grains(self, labels: np.ndarray) -> None:
        fields, path = self._fields, self._forms(grains_file())[0]
        grid = fields.spacing, fields.origin, fields.unit
        if fields.partition.is_split:
            VoxelFields.save_split(path, self._state(labels[None]), *grid)
        else:
            VoxelFields(labels, *grid, axes=fields.axes).save(path)

    def _span(self, stream: FrameStream, chosen: np.ndarray) -> tuple[float, float]:
        pores = ... if self._solid is None else ~self._solid
        fields = (self._shown(stream.frame(int(index)))["image"][pores] for index in chosen)
        ends = np.array([(field.min(), field.max()) for field in fields])
        return float(ends.min()), float(ends.max())

    def _energy(self, pde: PhaseField, stream: FrameStream, times: np.ndarray) -> None:
        energies = [pde.energy(self._state(stream.frame(n))).item() for n in range(len(times))]
        if not self._draws:
            return
        rows = zip(times.tolist(), energies, strict=True)
        table = [{"time": t, "energy": energy} for t, energy in rows]
        write_csv(self._forms("energy.csv")[0], table)
        for path in self._forms("energy.png"):
            figure = plots.energy(times, energies)
            if self._is_in_log_t:
                figure.axes[0].set_xscale("log", nonpositive="mask")
            plots.save(figure, path)
