"""The phase of an image that is to be measured or evolved."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

from evoxels_nn.errors import AssumptionWarning, warn
from evoxels_nn.fields import selection
from evoxels_nn.fields.container import VoxelFields
from evoxels_nn.fields.held import HeldFields
from evoxels_nn.fields.tables import describe_grid

_LEAST_BACKGROUND = 0.05  # one grey level fills more only where a scan has been masked


@dataclass(frozen=True)
class PhaseChoice:
    """By its labels, or by a threshold and then the side of it. It is false if there is neither."""

    labels: Sequence[float] | None = None
    threshold: float | None = None

    def __post_init__(self) -> None:
        level = 0 if self.threshold is None else self.threshold
        if not isinstance(level, Real) or math.isnan(level):
            raise ValueError(f"`threshold` must be a number, got {self.threshold!r}.")
        if self.threshold is not None and list(self.labels or [1]) not in ([0], [1]):
            raise ValueError(
                "`threshold` makes two labels: 0 for the values below it, and 1 for the others. "
                "Choose one of these."
            )

    def __bool__(self) -> bool:
        return self.labels is not None or self.threshold is not None

    @property
    def is_dark(self) -> bool:
        return self.threshold is not None and 0 in (self.labels or ())

    def side(self) -> str:
        level = f"{self.threshold:g}"
        return f"values below {level}" if self.is_dark else f"values of {level} and above"

    def describe(self, fields: VoxelFields) -> dict[str, str]:
        colours = fields.colours or {}
        named = [f"{n} ({colours[int(n)]})" if n in colours else str(n) for n in self.labels or ()]
        phase = f"label{'s' * (len(named) > 1)} {', '.join(named)}" if named else "all values"
        return describe(fields) | {"phase": phase if self.threshold is None else self.side()}

    def tensor(self, fields: HeldFields, device: str, channels: int = 1) -> Tensor:
        """The chosen phase, or else the values themselves, as `(1, channels, *space)`."""
        if len(fields) > 1 and "image" not in fields:
            raise ValueError(f"There are several fields. Choose a `dataset`: {', '.join(fields)}.")
        array = fields[fields.main_name()]
        frames, count = (1, 1, *array.shape[: -len(fields.shape)])[-2:]
        if frames > 1:
            raise ValueError(
                f"The image is a time series of {frames} frames. Choose one with `frame`, "
                "or if they are slices of a volume, pass `axes='ZYX'`."
            )
        if count not in (1, channels):
            raise ValueError(
                f"The image has {count} channels. Choose one with `channel`, or if they are "
                "slices of a volume, pass `axes='ZYX'`."
            )
        labels = self.labels if self.threshold is None else None
        with warnings.catch_warnings(record=True) as held:  # a refusal would say the same again
            warnings.simplefilter("always", AssumptionWarning)
            u = fields.tensor(phase=labels, threshold=self.threshold, device=device)
        if self.is_dark:  # a NaN is on neither side
            u = torch.from_numpy(array < self.threshold).to(u)
        share = fields.partition.mean(u.mean()).item() if labels else 1.0
        if share < _LEAST_BACKGROUND and selection.is_greyscale(array, fields.partition):
            raise ValueError(selection.grey_advice(share))
        for warning in held:
            warn(str(warning.message), warning.category)
        return u.reshape(1, count, *array.shape[-len(fields.shape) :])


def describe(fields: VoxelFields) -> dict[str, str]:
    return describe_grid(fields.shape, fields.spacing, fields.unit, fields.axes)
