"""Writes seeded trajectories for training."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from evoxels_nn.backend.compile.compilation import planned
from evoxels_nn.equations import Equation, MultiPhaseField
from evoxels_nn.fields import VoxelFields
from evoxels_nn.fields.atomic import atomic_path, check_writable
from evoxels_nn.fields.formats.containers.hdf5_output import new_hdf5
from evoxels_nn.fields.samples import located
from evoxels_nn.inputs import as_count, check_range, per_axis, refuse_mps
from evoxels_nn.networks.pooling import block_means
from evoxels_nn.steppers import Rollout
from evoxels_nn.steppers.base import Stepper
from evoxels_nn.training import draws
from evoxels_nn.training.sources.generated import FORMAT, version_for
from evoxels_nn.training.symmetries import Symmetries

Range = float | Sequence[float]
Initial = Mapping[str, Any] | Callable[[int], Tensor]


@torch.no_grad()
def generate(
    path: str | Path,
    step: Stepper,
    shape: Sequence[int],
    *,
    trajectories: int = 16,
    frames: int = 11,
    every: int = 10,
    warmup: int = 0,
    startup: int = 0,
    initial: Initial | None = None,
    parameters: Mapping[str, Range] | None = None,
    image: str | Path | None = None,
    predictors: Mapping[str, nn.Module] | None = None,
    noise: float = 0.0,
    seed: int = 0,
    batch_size: int = 16,
    device: str = "cpu",
    progress: bool = False,
    coarsen: int = 1,
) -> None:
    """Run `step` from random starts, and write the frames atomically to the HDF5 file `path`.

    Args:
        path: the file, which `TrajectoryData` reads.
        step: the stepper, with its equation.
        shape: the grid.
        trajectories: how many to write.
        frames: the frames of each, the first included.
        every: the steps between frames.
        warmup: the steps before the first frame.
        startup: as for `Rollout`.
        initial: a function from a seed to a state `(1, channels, *space)`, or the `kind` of an
            `enn.synthetic` structure with its arguments, such as `{"kind": "noise", "mean":
            [0.4, 0.6]}`. Its entry `values` gives each label's value in each channel.
        parameters: coefficients, or "dt", to draw for each trajectory. Here and in `initial`,
            `[low, high]` is drawn uniformly.
        image: a file from which each trajectory takes a random crop.
        predictors: modules that turn that crop into coefficients, by name.
        noise: the standard deviation of Gaussian noise added to the stored frames.
        seed: fixes everything; a trajectory does not depend on how many there are.
        batch_size: how many trajectories run at once.
        device: where they run.
        progress: show a progress bar.
        coarsen: store the means over blocks of so many voxels per axis, for a model on that grid.

    >>> step = enn.IMEX(enn.CahnHilliard(), dt=1.0)
    >>> enn.training.generate("runs.h5", step, (16, 16), trajectories=3, frames=4, every=2)
    >>> data = enn.training.TrajectoryData("runs.h5")
    """
    shape, pde, predictors = tuple(shape), step.pde, predictors or {}
    check_range("noise", noise, "non-negative")
    refuse_mps(torch.device(device).type, 'pass device="cpu"')
    if predictors and image is None:
        raise ValueError("predictors turn an image into coefficients. Give image= too.")
    stored_shape = _coarse_shape(shape, coarsen, image)
    randoms = [
        np.random.default_rng([seed, i]) for i in range(as_count("trajectories", trajectories))
    ]
    drawn = {
        n: [draws.number(n, span, r) for r in randoms] for n, span in (parameters or {}).items()
    }
    scan = None if image is None else VoxelFields.load(image).tensor(device="cpu")
    counts = [as_count("warmup", warmup, 0)] + [as_count("every", every)] * (
        as_count("frames", frames, 2) - 1
    )
    target = Path(path).expanduser()
    if image is not None and target.exists() and target.resolve() == located(image).resolve():
        raise ValueError(f"Writing {path} would replace the image. Choose another path.")
    check_writable(path, 4 * trajectories * frames * pde.channels * math.prod(stored_shape))
    check_range("dt", drawn.get("dt"), "positive")
    dt = np.array(drawn["dt"], "f4").astype(float)[:, None] if "dt" in drawn else float(step.dt)
    times = np.cumsum(counts) * dt
    for module in (step, *predictors.values()):
        if isinstance(module, nn.Module):
            module.to(device)
    with atomic_path(path) as scratch, new_hdf5(scratch) as (file, disk):
        file.attrs.update(format=FORMAT, version=version_for(times), seed=seed, step=repr(step))
        file.attrs["spacing"] = [coarsen * h for h in per_axis(pde.spacing, len(shape))]
        file.attrs["bc"] = repr(pde.bc)
        from_image = None
        if scan is not None:
            from_image = draws.crop(scan, shape, np.random.default_rng(0)).to(device), predictors
        of_step = "dt", *step.own_coefficients()
        varied = {name: values[0] for name, values in drawn.items() if name not in of_step}
        frame, box = torch.zeros(pde.channels, *shape, device="cpu"), Symmetries.of_box(pde, shape)
        kept = box.kept_by(pde, frame, [*np.atleast_2d(times)[0]], varied, from_image)
        file.attrs["symmetries"] = kept.to_json()
        file["times"] = times
        file.create_group("parameters").update({n: np.array(v, "f4") for n, v in drawn.items()})
        layout = trajectories, frames, pde.channels, *stored_shape
        stored = file.create_dataset("frames", layout, "f4")
        batches = range(0, trajectories, as_count("batch_size", batch_size))
        for first in tqdm(batches, unit="batch", disable=not progress):
            part = slice(first, first + batch_size)
            u = torch.cat([_start(initial, pde, shape, r) for r in randoms[part]]).to(device)
            given = {
                name: torch.tensor(values[part], device="cpu") for name, values in drawn.items()
            }
            if scan is not None:
                crops = torch.cat([draws.crop(scan, shape, r) for r in randoms[part]])
                file.require_dataset("images", (trajectories, 1, *shape), "f4")[part] = (
                    crops.numpy()
                )
                given |= {name: predict(crops.to(device)) for name, predict in predictors.items()}
            for index, count in enumerate(counts):
                if count:
                    done = sum(counts[:index])
                    layer = Rollout(step, count, startup=0 if done else startup)
                    with planned(len(batches) * sum(counts) / count):
                        t = done * (given["dt"].double() if "dt" in given else float(step.dt))
                        u = layer(u, t, **given)
                seen = u if coarsen == 1 else block_means(u, coarsen)
                errors = np.stack([r.standard_normal(seen.shape[1:]) for r in randoms[part]])
                stored[part, index] = seen.cpu().numpy() + noise * errors
                disk.check()


def _coarse_shape(shape: tuple[int, ...], coarsen: int, image: object) -> tuple[int, ...]:
    if any(n % as_count("coarsen", coarsen) for n in shape):
        raise ValueError(f"coarsen={coarsen} does not divide the shape {shape}. Change either.")
    if coarsen > 1 and image is not None:
        raise ValueError("The labels of an image have no means. Leave out coarsen or image.")
    return tuple(n // coarsen for n in shape)


def _start(
    initial: Initial | None, pde: Equation, shape: tuple[int, ...], random: np.random.Generator
) -> Tensor:
    if callable(initial):
        return initial(int(random.integers(2**31)))
    u = draws.structure(initial or {}, shape, random)
    are_labels = isinstance(pde, MultiPhaseField) and (initial or {}).get("values") is None
    return pde.from_labels(u) if are_labels else u  # type: ignore[operator]
