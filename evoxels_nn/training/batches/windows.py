"""Runs of frames, as the items of a dataset."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, default_collate

from evoxels_nn.training.sources import Trajectory

Batch = dict[str, Any]


class Windows(Dataset[Batch]):
    """Runs of `length` frames. An index past the end means the same window in a later epoch.

    Each comes with the `earlier` frames before it, for a step that looks back.
    """

    def __init__(
        self,
        trajectories: list[Trajectory],
        length: int,
        stride: int,
        mask: Tensor | None,
        augment_seed: int | None = None,
        earlier: int = 0,
    ) -> None:
        self.trajectories, self.length, self.mask = trajectories, length, mask
        self.augment_seed, self.earlier = augment_seed, earlier
        self._stride, parts = stride, [np.empty((0, 2), int)]
        for number, trajectory in enumerate(trajectories):
            firsts = np.arange(earlier, len(trajectory.times) - length + 1, stride)
            parts.append(np.stack([np.full_like(firsts, number), firsts], 1))
        self.starts: Any = np.concatenate(parts)  # each window's trajectory and first frame

    def __len__(self) -> int:
        return len(self.starts)

    def __iter__(self) -> Iterator[Batch]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, key: int) -> Batch:
        number, start = map(int, self.starts[key % len(self)])
        trajectory, window = self.trajectories[number], slice(start, self._stop(key % len(self)))
        frames = trajectory.read(window)
        observed = self.observed(frames)
        item: Batch = {"frames": torch.where(observed, frames, 0.0), "mask": observed}
        if trajectory.image is not None:
            item["image"] = trajectory.image()
        item |= self._extra_fields(frames)
        before = slice(start - self.earlier, start)
        if self.earlier:
            earlier = trajectory.read(before)
            item["earlier"] = torch.where(self.observed(earlier), earlier, torch.nan)
        conditions = {name: read() for name, read in trajectory.conditions.items()}
        if self.augment_seed is not None and trajectory.symmetries is not None:
            random = np.random.default_rng([self.augment_seed, key])
            move = trajectory.symmetries.draw(trajectory.shape, random)
            item = {name: move(x) for name, x in item.items()}
            conditions = {name: move(x) if x.ndim else x for name, x in conditions.items()}
        if self.earlier:
            item["earlier_times"] = torch.from_numpy(trajectory.times[before].copy())
        return item | {
            "times": torch.from_numpy(trajectory.times[window].copy()),
            "parameters": dict(trajectory.parameters),
            "conditions": conditions,
            "trajectory": trajectory.number,
            "first": start,
            "index": key % len(self),
            "next": self._next(key % len(self)),
        }

    def collate(self, items: list[Batch]) -> Batch:
        """Shorter items go on with frames in which nothing was observed."""
        longest = max(len(item["times"]) for item in items)
        for item in items:
            if missing := longest - len(item["times"]):
                for name in item.keys() & {"frames", "mask", "restarts"}:
                    blank = item[name].new_zeros(missing, *item[name].shape[1:])
                    item[name] = torch.cat([item[name], blank])
                item["times"] = torch.cat([item["times"], self._later(item["times"], missing)])
        return default_collate(items)

    def _later(self, times: Tensor, count: int) -> Tensor:
        return times[-1] + times.diff().min() * torch.arange(1, count + 1, device="cpu")

    def observed(self, frames: Tensor) -> Tensor:
        return ~frames.isnan() if self.mask is None else ~frames.isnan() & self.mask

    def observed_in(self, number: int, frame: int) -> Tensor:
        return self.observed(self.trajectories[number].read(slice(frame, frame + 1)))[0]

    def has_hidden_starts(self) -> bool:
        return not all(self.observed_in(*map(int, start)).all() for start in self.starts)

    def _stop(self, index: int) -> int:
        return int(self.starts[index][1]) + self.length

    def _next(self, index: int) -> int:
        """The window that starts where this one ends, or -1."""
        later = index + (self.length - 1) // self._stride
        end = (self.starts[index][0], self._stop(index) - 1)
        return later if index < later < len(self) and tuple(self.starts[later]) == end else -1

    def _extra_fields(self, frames: Tensor) -> Batch:
        return {}


class Chains(Windows):
    """Windows joined end to end wherever the frame between them has hidden voxels.

    A prediction can then carry those voxels from one window into the next. "restarts" marks the
    frames at which windows meet, and "places" numbers the values of a frame before augmentation.
    """

    def __init__(self, windows: Windows) -> None:
        super().__init__(
            windows.trajectories, windows.length, 1, windows.mask, windows.augment_seed
        )
        self.starts, self._stops = [], []
        for number, trajectory in enumerate(self.trajectories):
            frames = range(len(trajectory.times))
            shares = [self.observed_in(number, frame).double().mean() for frame in frames]
            seen = [frame for frame in frames if shares[frame] > 0]
            cuts = seen[:1]
            for frame in seen[1:]:
                if frame == seen[-1] or (
                    shares[frame] == 1 and frame - cuts[-1] >= self.length - 1
                ):
                    cuts.append(frame)
            self.starts += [(number, cut) for cut in cuts[:-1]]
            self._stops += [cut + 1 for cut in cuts[1:]]

    def __getitem__(self, key: int) -> Batch:
        item = super().__getitem__(key)
        numbers = torch.arange(len(item["times"]), device="cpu")
        return item | {"restarts": numbers % (self.length - 1) == 0}

    def _stop(self, index: int) -> int:
        return self._stops[index]

    def _next(self, index: int) -> int:
        return -1

    def _extra_fields(self, frames: Tensor) -> Batch:
        return {"places": torch.arange(frames[0].numel(), device="cpu").view(frames[0].shape)}


class Series(Windows):
    """Whole trajectories of observations, which offer no state to restart from."""

    def __init__(self, trajectories: list[Trajectory], mask: Tensor | None) -> None:
        super().__init__(trajectories, 1, 1, mask)
        self.starts = [(number, 0) for number in range(len(trajectories))]

    def has_hidden_starts(self) -> bool:
        return False

    def _stop(self, index: int) -> int:
        return len(self.trajectories[index].times)

    def _later(self, times: Tensor, count: int) -> Tensor:
        return times[-1].expand(count)  # a battery must not run on beyond its curve
