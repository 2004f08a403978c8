"""A torch `Dataset`, each of whose items is a trajectory."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

from evoxels_nn.training.sources.arrays import Layout, part_of
from evoxels_nn.training.sources.trajectory import Request, Trajectory, as_values, stored_times


def read(dataset: Dataset[Any], request: Request) -> list[Trajectory]:
    items: Any = list(dataset) if isinstance(dataset, IterableDataset) else dataset
    if not hasattr(items, "__len__"):
        raise TypeError(f"{type(items).__name__} has no length. Give it a __len__ method.")
    found = []
    for number in range(len(items)):  # each may have its own length, times and parameters
        item = items[number]
        _, layout = _frames_of(item, request)
        notes = item if isinstance(item, Mapping) else {}
        times = _times_of(notes, layout.length)
        parameters = {name: as_values(v) for name, v in notes.get("parameters", {}).items()}
        window = partial(_window, items, number, request)
        found.append(Trajectory(times, layout.frame, window, parameters=parameters))
    return found


def _window(items: Any, number: int, request: Request, window: slice) -> Tensor:
    frames, layout = _frames_of(items[number], request)
    return layout.window(partial(part_of, frames), 0, window)


def _frames_of(item: Any, request: Request) -> tuple[Any, Layout]:
    axes = request.axes
    if request.dataset is not None:
        try:
            item = item[request.dataset if isinstance(item, Mapping) else int(request.dataset)]
        except (LookupError, ValueError):
            raise _unclear(item) from None
    elif isinstance(item, Mapping) and "input_fields" in item:  # of The Well's own Dataset
        item = torch.cat([item["input_fields"], item["output_fields"]])
        axes = axes or "TZYX"[: item.ndim - 1] + "C"
    elif isinstance(item, Mapping) and "frames" in item:
        item = item["frames"]
    elif isinstance(item, tuple | list) and len(item) == 1:
        item = item[0]
    if not isinstance(item, Tensor | np.ndarray):
        raise _unclear(item)
    return item, Layout(item.shape, axes or "TCZYX"[: item.ndim])


def _unclear(item: Any) -> ValueError:
    entries = item if isinstance(item, Mapping) else {}
    entries = dict(enumerate(item)) if isinstance(item, tuple | list) else entries
    shapes = {key: tuple(getattr(value, "shape", ())) for key, value in entries.items()}
    return ValueError(
        f"An item of the Dataset holds {shapes or type(item).__name__}. It must be an array "
        '(time, channels, *space), or a dict with that as "frames". Choose another entry with '
        'dataset=, as in dataset="1", and give another order with axes=, as in "YXTC".'
    )


def _times_of(notes: Mapping[str, Any], length: int) -> np.ndarray:
    keys = ("times", "input_time_grid", "output_time_grid")
    parts = [np.asarray(notes[key]) for key in keys if key in notes]
    times = stored_times(np.concatenate(parts)) if parts else np.arange(float(length))
    if len(times) != length:
        raise ValueError(f"An item has {length} frames and {len(times)} times. Make them equal.")
    return times
