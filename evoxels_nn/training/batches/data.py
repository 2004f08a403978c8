"""Windows of trajectories for training."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from evoxels_nn.backend.devices import on_host
from evoxels_nn.distributed.split_call import Layout
from evoxels_nn.equations import Equation
from evoxels_nn.fields import VoxelFields
from evoxels_nn.grid.boundaries import Boundaries, BoundarySpec
from evoxels_nn.inputs import Spacing, as_count, as_spacing, per_axis
from evoxels_nn.training import sources
from evoxels_nn.training.batches import splitting
from evoxels_nn.training.batches.loaders import HostLoader
from evoxels_nn.training.batches.spec import DataSpec
from evoxels_nn.training.batches.windows import Batch, Series, Windows
from evoxels_nn.training.grids import RecordedGrid
from evoxels_nn.training.sources import Request, Trajectory
from evoxels_nn.training.symmetries import Symmetries


class EpochSampler(DistributedSampler[int]):
    """Order and augmentation depend on the seed and the step alone, so a run resumes exactly."""

    def __init__(
        self, windows: Any, trainer: Any, seed: int, first_step: int, split: int = 1
    ) -> None:
        super().__init__(windows, *_replicas(trainer, split), seed=seed)
        self.trainer, self.count, self.first_step = trainer, len(windows), first_step

    def __iter__(self) -> Iterator[int]:
        if self.trainer is not None:  # on resuming, workers start before the step is restored
            self.epoch = max(self.trainer.global_step, self.first_step)
        offset = self.epoch * self.count  # now, since set_epoch may come in mid-iteration
        for index in super().__iter__():
            yield index + offset


def _replicas(trainer: Any, split: int) -> tuple[int, int]:
    """How many take different windows, and which of them this process belongs to."""
    return (trainer.world_size // split, trainer.global_rank // split) if trainer else (1, 0)


class ResumableData(LightningDataModule):
    """Keeps the step in checkpoints, for an `EpochSampler`."""

    _first_step = 0

    def state_dict(self) -> dict[str, Any]:
        return {"step": self.trainer.global_step if self.trainer else 0}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._first_step = state_dict["step"]


class TrajectoryData(ResumableData):
    """Windows of consecutive frames, read lazily and split by trajectory.

    A batch holds "frames" and "mask" `(batch, window, channels, *space)`, "times"
    `(batch, window)`, "parameters" by name and, if there is one, "image". For a `CoefficientFit`
    with a `start`, the frames are observations of any shape, and a window is a whole trajectory.

    Args:
        source: an array `(trajectory, time, channels, *space)`, a dict of fields, a torch
            `Dataset` of trajectories, or one or several files: from `generate`, in the layout of
            The Well or PDEBench, a TIFF or HDF5 time series, or a table of text as a spreadsheet
            or a cycler saves it. NaN marks values that were not observed.
        times: the time of each frame, for all trajectories or for each; they may be uneven.
            By default they come from the file, or count 0, 1, 2, ….
        window: the frames per training window, the start included.
        stride: the frames between the starts of windows; by default they meet end to end.
        horizon: the frames to predict in `test` and `predict`; by default `window` − 1.
        batch_size: the windows per batch and process.
        validation: the share of trajectories held out for validation.
        test: the share held out for testing. With fewer than three there is no split.
        mask: nonzero where the frames were observed: a file, or a tensor `(*space)`.
        image: the input of a fit's `predictors`: a file, or `(trajectory or 1, channels, *space)`.
        parameters: known coefficients, with one value per trajectory.
        augment: apply random symmetries that the boundaries, the spacing and the equation allow.
        bc: the boundary conditions, which `augment` needs for frames of your own.
        spacing: their voxel size. It and `bc` replace what the file records.
        axes: the stored axes, if they are in another order or a file does not mark them: letters
            from N (trajectory), T (time), C (channel), Z, Y and X, such as "NTYXC".
        dataset: which array to read from a file with several, or from a `Dataset`'s items.
        workers: the processes that read data.
        seed: for the split, the order and the augmentation.
        fields: the fields or columns that become the channels, in this order.
        split: the processes that share each frame, for a `CoefficientFit`. A batch then holds this
            one's slabs. With more processes, each group of that many takes its own windows.
        time: the column of a table that holds the times. It is needed unless that is plain.
        rows: the value, or the values, that columns of a table must have in the rows to be read,
            such as `{"cycle number": 2}`.

    >>> data = enn.training.TrajectoryData(torch.rand(10, 5, 1, 8, 8), window=3, batch_size=4)
    >>> data.setup("fit")
    >>> next(iter(data.train_dataloader()))["frames"].shape
    torch.Size([4, 3, 1, 8, 8])
    """

    def __init__(
        self,
        source: str | Path | list[str | Path] | Tensor | np.ndarray | dict[str, Any] | Dataset[Any],
        *,
        times: list[float] | list[list[float]] | Tensor | None = None,
        window: int = 2,
        stride: int | None = None,
        horizon: int | None = None,
        batch_size: int = 8,
        validation: float = 0.1,
        test: float = 0.1,
        mask: str | Path | Tensor | None = None,
        image: str | Path | Tensor | None = None,
        parameters: dict[str, list[float] | Tensor] | None = None,
        augment: bool = False,
        bc: BoundarySpec | None = None,
        spacing: Spacing | None = None,
        axes: str | None = None,
        dataset: str | None = None,
        workers: int = 0,
        seed: int = 0,
        fields: list[str] | None = None,
        split: int = 1,
        time: str | None = None,
        rows: dict[str, float | str | list[float | str]] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(time, str | None):
            raise TypeError("time names a table's column. For the time of each frame, pass times=.")
        if not isinstance(rows, Mapping | None):
            raise TypeError('rows gives the value of a column, as in rows={"cycle number": 2}.')
        if min(validation, test) < 0 or validation + test >= 1:
            raise ValueError("validation and test are shares, and must add up to less than 1.")
        self.source: Any = source
        self.times, self.axes, self.dataset = times, axes, dataset
        self.window = as_count("window", window, least=2)
        self.stride = window - 1 if stride is None else as_count("stride", stride)
        self.horizon = window - 1 if horizon is None else as_count("horizon", horizon)
        self.batch_size, self.workers = as_count("batch_size", batch_size), workers
        self.shares, self.seed = (validation, test), seed
        self.mask, self.image, self.parameters = mask, image, parameters or {}
        self.augment, self.bc, self.spacing = augment, bc, spacing
        self.fields = [fields] if isinstance(fields, str) else fields
        self.split = as_count("split", split)
        self.time, self.rows = time, rows
        self.layout: Layout | None = None

    def setup(self, stage: str) -> None:
        module = self.trainer.lightning_module if self.trainer else None
        self.arrange_for(getattr(module, "needs", DataSpec)())

    @on_host()
    def arrange_for(self, needs: DataSpec, device: torch.device | None = None) -> None:
        """Read the trajectories, split them and cut them into windows.

        Split frames are laid out for `device`, by default that of the trainer.
        """
        trajectories, self._first_step = self._load(needs), 0
        first, self.count = trajectories[0], len(trajectories)
        self.first_grid = (needs.space or first.shape, first.grid)
        self.trajectories = trajectories
        self.channel_names, self.time_name = first.channels, first.time_name
        if self.split > 1:
            trajectories = self._own_slabs(trajectories, needs, device)
        validation, test, train = self._split(trajectories)
        mask = None if self.mask is None else _field("mask", self.mask, first.shape) != 0

        def cut(
            part: list[Trajectory], steps: int, stride: int, seed: int | None = None
        ) -> Windows:
            if needs.space is not None:
                return Series(part, mask)
            return Windows(part, steps + 1, stride, mask, seed, needs.earlier)

        self.train = cut(train, self.window - 1, self.stride, self.seed if self.augment else None)
        self.validation = cut(validation, self.window - 1, self.window - 1)
        self.test = cut(test, self.horizon, self.horizon)
        self.predict = self.test if test else cut(train, self.horizon, self.horizon)

    def _own_slabs(
        self, trajectories: list[Trajectory], needs: DataSpec, device: torch.device | None
    ) -> list[Trajectory]:
        given: dict[str, Any] = {
            "mask=": self.mask,
            "image=": self.image,
            "augment": self.augment or None,
        }
        given |= {"start=": needs.space, "A surrogate": needs.whole_frames or None}
        for name, value in given.items():
            if value is not None:
                raise splitting.refuse(name)
        if device is None:
            device = self.trainer.strategy.root_device if self.trainer else torch.device("cpu")
        layout = self.layout = splitting.layout_for(trajectories[0].shape, self.split, device)
        return [splitting.own_slab(replace(each, image=None), layout) for each in trajectories]

    def _split(self, trajectories: list[Trajectory]) -> list[list[Trajectory]]:
        """Into validation, test and training."""
        if {"train"} < {trajectory.split for trajectory in trajectories if trajectory.split}:
            names = ("validation", "test", "train")
            return [[t for t in trajectories if (t.split or "train") == name] for name in names]
        count = len(trajectories)
        held = [max(round(s * count), 1) if s and count >= 3 else 0 for s in self.shares]
        if sum(held) >= count:
            raise ValueError(f"validation and test leave none of {count} trajectories. Lower them.")
        order = np.random.default_rng(self.seed).permutation(count)
        parts = np.split(order, np.cumsum(held))
        return [[trajectories[i] for i in sorted(part)] for part in parts]

    def _load(self, needs: DataSpec) -> list[Trajectory]:
        request = Request(self.axes, self.dataset, self.fields, self.time, self.rows)
        found = sources.read(self.source, request)
        if len({trajectory.frame for trajectory in found}) != 1:
            raise ValueError("The trajectories must exist and share one shape. Crop them to match.")
        sources.set_times(found, self.times)
        needs.check(found)
        shortest = min(len(trajectory.times) for trajectory in found)
        if needs.space is None and max(self.window, self.horizon + 1) + needs.earlier > shortest:
            raise ValueError(
                f"A trajectory has {shortest} frames, too few for window={self.window} and "
                f"horizon={self.horizon}{f' after {needs.earlier} more' * bool(needs.earlier)}. "
                + ("Lower them." if shortest > 1 else "For one trajectory, pass frames[None].")
            )
        if self.augment and needs.space is not None:
            raise ValueError("Observations cannot be shifted or turned. Pass augment=False.")
        for name, values in self.parameters.items():
            for trajectory, value in zip(found, _one_each(name, values, len(found)), strict=True):
                trajectory.parameters[name] = torch.as_tensor(value)
        if self.image is not None:
            space = needs.space or found[0].shape
            images = _field("image", self.image, space)
            images = images[(None,) * (len(space) + 2 - images.ndim)]
            for trajectory, image in zip(
                found, _one_each("image", images, len(found)), strict=True
            ):
                trajectory.image = image.clone
        for number, trajectory in enumerate(found):
            trajectory.number, trajectory.grid = number, self._grid(trajectory)
        if self.augment:
            for trajectory in found:
                trajectory.symmetries = trajectory.symmetries or self._symmetries(trajectory)
        return found

    def _symmetries(self, trajectory: Trajectory) -> Symmetries:
        bc = self.bc or trajectory.grid.bc  # of The Well, which may record "periodic"
        if bc is None:
            raise ValueError(
                'augment needs the boundaries of your frames: pass bc, such as bc="neumann".'
            )
        box = Equation(spacing=trajectory.grid.spacing or 1.0, bc=bc)
        found = Symmetries.of_box(box, trajectory.shape)
        return Symmetries(found.shifts, [], []) if trajectory.has_vectors else found

    def _grid(self, trajectory: Trajectory) -> RecordedGrid:
        grid = trajectory.grid
        if self.spacing is not None:
            spacing = per_axis(as_spacing(self.spacing), len(trajectory.shape))
            grid = grid._replace(spacing=spacing, unit=None, flaw=None)
        return grid if self.bc is None else grid._replace(bc=repr(Boundaries(self.bc)))

    def _loader(self, windows: Windows, **options: Any) -> DataLoader[Batch]:
        # Its own generator keeps the loader from drawing on the global one.
        options |= {"generator": torch.Generator(), "collate_fn": windows.collate}
        return HostLoader(windows, batch_size=self.batch_size, num_workers=self.workers, **options)

    def train_dataloader(self) -> DataLoader[Batch]:
        sampler = EpochSampler(self.train, self.trainer, self.seed, self._first_step, self.split)
        return self._loader(self.train, sampler=sampler)

    def in_order(self) -> DataLoader[Batch]:
        """All training windows, as they are stored."""
        windows = copy.copy(self.train)
        windows.augment_seed = None
        return self._loader(windows)

    def _held_out(self, windows: Windows) -> DataLoader[Batch]:
        if self.split == 1:  # Lightning deals them out
            return self._loader(windows)
        replicas = _replicas(self.trainer, self.split)
        return self._loader(windows, sampler=DistributedSampler(windows, *replicas, shuffle=False))

    def val_dataloader(self) -> Any:
        return self._held_out(self.validation) if len(self.validation) else []

    def test_dataloader(self) -> DataLoader[Batch]:
        if not len(self.test):
            raise ValueError("No trajectory is held out. Give at least three, and test > 0.")
        return self._held_out(self.test)

    def predict_dataloader(self) -> DataLoader[Batch]:
        if self.split > 1:
            raise splitting.refuse("predict")
        return self._loader(self.predict)


def _field(name: str, given: str | Path | Tensor, shape: tuple[int, ...]) -> Tensor:
    if isinstance(given, str | Path):
        given = VoxelFields.load(given).tensor()
    field = torch.as_tensor(given).detach().cpu()
    if field.shape[field.ndim - len(shape) :] != shape or field.ndim > len(shape) + 2:
        raise ValueError(f"{name} has shape {tuple(field.shape)}. Crop it to the frames' {shape}.")
    return field


def _one_each(name: str, values: Sequence[Any] | Tensor, count: int) -> list[Any]:
    if len(values) not in (1, count):
        raise ValueError(f"{name} has {len(values)} entries. Give one, or {count}: one each.")
    return list(values) * (count // len(values))
