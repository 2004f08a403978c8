"""The file that `generate` writes.

/                  attributes format="evoxels-nn/trajectories", version, spacing, bc, symmetries
/frames            (trajectory, time, channels, *space)
/times             (time,), or from version 2 on (trajectory, time)
/parameters/NAME   (trajectory,), for each sampled coefficient
/images            (trajectory, 1, *space), if coefficients come from an image
"""

import json
import re
from functools import partial
from typing import Any

import numpy as np
import torch

from evoxels_nn import equations
from evoxels_nn.fields.formats.stored import check_version
from evoxels_nn.training.grids import RecordedGrid
from evoxels_nn.training.sources.trajectory import FileReader, Request, Trajectory
from evoxels_nn.training.symmetries import Symmetries

FORMAT, VERSION = "evoxels-nn/trajectories", 2


def version_for(times: np.ndarray) -> int:
    """The lowest that can hold them, so that earlier releases open what they can."""
    return 1 if times.ndim == 1 else 2


def _planes(handle: FileReader, index: int, window: slice, planes: slice) -> torch.Tensor:
    return handle.read("frames", index, window, slice(None), planes)


def holds(file: Any) -> bool:
    return str(file.attrs.get("format")) == FORMAT


def read(file: Any, handle: FileReader, request: Request) -> list[Trajectory]:
    check_version(file.attrs["version"], VERSION)
    if request.fields:
        raise ValueError("A generated file has no named fields. Leave fields= out.")
    times, shape = file["times"][()], file["frames"].shape
    parameters = {name: torch.from_numpy(data[()]) for name, data in file["parameters"].items()}
    step = str(file.attrs.get("step", ""))  # all that the first release noted of the equation
    printed = re.search(r"^    \(bc\): (.*)$", step, re.MULTILINE)
    bc = file.attrs.get("bc", printed and printed[1])
    grid = RecordedGrid(tuple(file.attrs["spacing"].tolist()), bc, is_generated=True)
    is_built_in = any(f"(pde): {name}(" in step for name in equations.__all__)
    are_tested = "bc" in file.attrs or (is_built_in and "images" not in file)
    symmetries = Symmetries(**json.loads(file.attrs["symmetries"]))
    return [
        Trajectory(
            times if times.ndim == 1 else times[index],
            shape[2:],
            partial(handle.read, "frames", index),
            grid,
            symmetries,
            {name: values[index] for name, values in parameters.items()},
            partial(handle.read, "images", index) if "images" in file else None,
            are_tested,
            read_planes=partial(_planes, handle, index),
        )
        for index in range(shape[0])
    ]
