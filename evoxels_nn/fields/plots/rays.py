"""Parallel rays through voxels. Places count in voxels, from the box's low corner."""

from typing import NamedTuple

import numpy as np


class Hits(NamedTuple):
    rays: np.ndarray  # the numbers of those that met a voxel
    cells: np.ndarray  # (3, hits)
    faces: np.ndarray  # the axis across which each ray came in
    places: np.ndarray  # (3, hits)
    depths: np.ndarray  # the way from the box's wall, in multiples of the direction


def cast(opaque: np.ndarray, starts: np.ndarray, direction: np.ndarray) -> Hits:
    """Follow the lines through `starts`, `(3, rays)`, from face to face.

    No component of `direction` may be 0. A ray misses no voxel, however small its corner.
    """
    size, direction = np.array(opaque.shape)[:, None], direction[:, None]
    walls = np.stack([-starts, size - starts]) / direction
    entries = walls.min(0)
    rays = np.flatnonzero(entries.max(0) < walls.max(0).min(0))
    faces, starts = entries.argmax(0)[rays], (starts + entries.max(0) * direction)[:, rays]
    cells = np.clip(np.floor(starts), 0, size - 1).astype(np.int32)
    ahead = ((cells + (direction > 0) - starts) / direction).astype(np.float32)
    # A rim marks where a ray has left the box, and flat indices make a step one addition.
    state = np.pad(opaque.astype(np.int8), 1, constant_values=-1)
    steps, lengths = np.sign(direction[:, 0]).astype(int) * state.strides, 1 / abs(direction[:, 0])
    at, live = np.ravel_multi_index(tuple(cells + 1), state.shape), np.arange(len(rays))
    depths, found = np.zeros(len(rays), np.float32), list[list[np.ndarray]]()
    while len(live) or not found:
        met = state.ravel()[at]
        found.append([part[met > 0] for part in (live, at, faces, depths)])
        at, live, ahead = at[met == 0], live[met == 0], ahead[:, met == 0]
        faces, depths = ahead.argmin(0), ahead.min(0)
        ahead[faces, np.arange(len(live))] += lengths[faces]
        at += steps[faces]
    live, at, faces, depths = map(np.concatenate, zip(*found, strict=True))
    cells = np.array(np.unravel_index(at, state.shape)) - 1
    return Hits(rays[live], cells, faces, starts[:, live] + depths * direction, depths)
