"""A scan as a whole: all its properties, with error bars, a report and an export."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.fields import VoxelFields
from evoxels_nn.fields.held import HeldFields
from evoxels_nn.inputs import as_count
from evoxels_nn.measurement.options import Label, Mask, Numbers, Options, choose
from evoxels_nn.measurement.result import Measurement, warnings_kept
from evoxels_nn.measurement.specimen import Specimen
from evoxels_nn.measurement.survey import Survey, require_memory

__all__ = ["Measurement", "measure"]


def measure(
    fields: VoxelFields | np.ndarray | Tensor | str | Path,
    phase: float | Sequence[float] | None = None,
    axis: int = 0,
    *,
    threshold: float | None = None,
    extras: str | Sequence[str] = (),
    names: Mapping[Label, str] | Sequence[str] | None = None,
    pores: Label | Sequence[Label] | None = None,
    active: Label | Sequence[Label] | None = None,
    conductivity: Mapping[Label, float | Sequence[float]] | Numbers | None = None,
    young: Numbers | None = None,
    poisson: Numbers | None = None,
    mask: Mask | None = None,
    outside: float | Sequence[float] | None = None,
    sides: str = "neumann",
    rtol: float = 1e-4,
    device: torch.device | str = "cpu",
    progress: bool = False,
    interface_resistance: Mapping[tuple[Label, Label], float] | None = None,
) -> Measurement:
    """All that `evoxels-nn measure` gives for one segmented image, `(*space)`.

    Each label gets its fraction ε, and on each axis its percolation, D_eff and τ = ε/D_eff, with
    95% intervals. Each pair gets its contact area, and each triple its lines.

    Args:
        fields: the image. A file is loaded, and a bare array has voxels of size 1.
        phase: one label or several, to measure as one phase and in less time. It gets a surface
            area, and intervals only with the extra "scatter".
        axis: runs from an electrode's separator, and along a core.
        threshold: for a grey image: label 1 is from there up, and 0 below.
        extras: any of "electrode-tortuosity", "impedance", "sizes", "scatter", "stiffness" and
            "permeability".
        names: by label, such as `{0: "pore"}`. Later arguments may use them in place of labels.
        pores: by default `phase`, the label named "pore", or with a warning the lowest.
        active: the labels that store charge; by default all solids.
        conductivity: by label, for that of the mixture: a number, or one per axis. Labels that are
            left out insulate.
        young: in GPa, for the stiffness: one for all solid, or by label with the others void.
        poisson: likewise; by default 0.3.
        mask: nonzero inside a sample that does not fill its box: an array, a file or "cylinder".
        outside: labels that are not the sample.
        sides: "neumann" closes the walls, and "periodic" joins them.
        rtol: of everything that is solved for.
        device: where the solves run.
        progress: show a progress bar.
        interface_resistance: by pair of labels, such as `{(1, 2): 1e-8}`. It is in m²·K/W beside
            W/(m·K), or in Ω·m² beside S/m.

    >>> scan = enn.synthetic.gaussian_field((12, 12, 12), 0.5, 1.5)
    >>> [row["fraction"] for row in enn.measure(scan).to_dict()["phases"]]
    [0.5, 0.5]
    """
    labels = _listed(phase)
    if not all(isinstance(label, int | float) for label in labels or ()):
        raise TypeError(f"phase takes labels, which are numbers, got {phase!r}.")
    pores = _listed(pores)
    options = Options(
        choice=choose(labels, threshold, pores),
        axis=as_count("axis", axis, least=-3),
        extras=[str(extra).replace("_", "-") for extra in _listed(extras) or ()],
        names=names,
        pores=pores,
        active=_listed(active),
        conductivity=conductivity,
        interface_resistance=interface_resistance,
        young=young,
        poisson=poisson,
        mask=mask,
        outside=_listed(outside),
        sides=sides,
        rtol=rtol,
        device=str(device),
        progress=progress,
    )
    name = str(fields) if isinstance(fields, str | Path) else None
    with warnings_kept() as warned:
        held = HeldFields.whole(_as_fields(fields))
        _check_one_image(held)
        require_memory(held, options, has_outputs=False)
        survey = Survey(name, Specimen(held, options))
        survey.run()
    return Measurement(survey, list(dict.fromkeys(warned)))


def _as_fields(given: object) -> VoxelFields:
    if isinstance(given, str | Path):
        return VoxelFields.load(given)
    if isinstance(given, VoxelFields):
        return given
    if not isinstance(given, np.ndarray | Tensor):
        raise TypeError(
            f"measure takes VoxelFields, an array or a path, got {type(given).__name__}."
        )
    return VoxelFields(given)


def _check_one_image(fields: VoxelFields) -> None:
    array = fields[fields.main_name()]
    if not 0 < array.size == math.prod(fields.shape):
        raise ValueError(
            f"measure takes one image, as (*space) or (1, 1, *space), and got {array.shape}. "
            "Choose a frame or a channel, or give VoxelFields.load the axes, such as axes='ZYX'."
        )


def _listed(given: Any) -> list[Any] | None:
    """One value or several, as plain numbers or texts."""
    if isinstance(given, np.ndarray | np.generic | Tensor):
        given = given.tolist()
    if isinstance(given, str | int | float):
        return [given]
    entries = [x.item() if isinstance(x, np.generic | Tensor) else x for x in given or ()]
    return entries or None
