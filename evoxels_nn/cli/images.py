"""The options that read an image and choose its phase, and the lines that say what was read."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch

from evoxels_nn.cli import values
from evoxels_nn.cli.parser import Listed, Parser, one_or_all
from evoxels_nn.errors import AssumptionWarning
from evoxels_nn.fields import selection
from evoxels_nn.fields.container import MAX_BYTES, VoxelFields
from evoxels_nn.fields.split import HeldFields

HELP = "a file, a folder or quoted glob of slices, or sample:NAME"
_LEAST_BACKGROUND = 0.05  # one grey level fills more only where a scan has been masked


def add_image_options(parser: Parser) -> None:
    add = parser.add_argument_group("reading the image").add_argument
    add("--dataset", help="the array to read from a file with several")
    add(
        "--crop", action=Listed, read=values.ranges, metavar="START:STOP", help="one range per axis"
    )
    add("--frame", type=int, help="the frame to take from a time series; -1 is the last")
    add("--channel", type=int, help="the channel to take from an image with several")
    add("--axes", help="the stored axes if the file is unclear, such as ZYX")
    add("--shape", action=Listed, read=values.wholes, metavar="N", help="of a raw file, as z y x")
    add("--dtype", help="of a raw file, such as uint8 or '>u2'")
    add_spacing_options(add, "the voxel size, such as 0.4um: one, or per axis in stored order")
    add("--max-gb", type=float, default=MAX_BYTES / 2**30, help="the size limit (%(default)g GiB)")


def add_spacing_options(add: Callable[..., Any], meaning: str) -> None:
    add("--spacing", action=Listed, read=values.lengths, metavar="H", help=meaning)
    add("--unit", help="of --spacing, or to convert a file's spacing to: m, mm, um, nm")


def add_phase_options(parser: Parser) -> None:
    add = parser.add_argument
    add("--phase", action=Listed, read=values.labels, metavar="LABEL", help="one label or several")
    add(
        "--threshold",
        type=float,
        metavar="X",
        help="for a grey image: label 1 from X up, 0 below",
    )


def has_phase(options: argparse.Namespace) -> bool:
    """Whether one phase was chosen, by its labels or by a threshold."""
    return options.phase is not None or options.threshold is not None


def is_dark(options: argparse.Namespace) -> bool:
    """Whether the phase is what lies below a threshold."""
    if options.threshold is None or options.phase is None:
        return False
    if options.phase not in ([0], [1]):
        raise ValueError(
            "--threshold makes two labels: 0 for the values below it, and 1 for the others. "
            "Choose one of these."
        )
    return options.phase == [0]


def side_of_threshold(options: argparse.Namespace) -> str:
    level = f"{options.threshold:g}"
    return f"values below {level}" if is_dark(options) else f"values of {level} and above"


def load_image(path: str, options: argparse.Namespace, mesh: Any = None) -> HeldFields:
    return HeldFields.read(
        path,
        mesh,
        dataset=options.dataset,
        crop=options.crop and [values.as_slice(text) for text in options.crop],
        frame=options.frame,
        channel=options.channel,
        axes=options.axes,
        shape=options.shape,
        dtype=options.dtype,
        spacing=one_or_all(options.spacing),
        unit=options.unit,
        max_bytes=options.max_gb * 2**30,
    )


def single_image(
    fields: HeldFields, options: argparse.Namespace, channels: int = 1
) -> torch.Tensor:
    """The chosen phase, or else the values themselves, as `(1, channels, *space)`."""
    if len(fields) > 1 and "image" not in fields:
        raise ValueError(f"There are several fields. Choose with --dataset: {', '.join(fields)}.")
    array = fields[fields.main_name()]
    frames, count = (1, 1, *array.shape[: -len(fields.shape)])[-2:]
    if frames > 1:
        raise ValueError(
            f"The image is a time series of {frames} frames. Choose one with --frame, "
            "or if they are slices of a volume, pass --axes ZYX."
        )
    if count not in (1, channels):
        raise ValueError(
            f"The image has {count} channels. Choose one with --channel, or if they are slices of "
            "a volume, pass --axes ZYX."
        )
    labels = options.phase if options.threshold is None else None
    with warnings.catch_warnings(record=True) as held:  # a refusal would say the same again
        warnings.simplefilter("always", AssumptionWarning)
        u = fields.tensor(phase=labels, threshold=options.threshold, device=options.device)
    if is_dark(options):  # a NaN is on neither side
        u = torch.from_numpy(array < options.threshold).to(u)
    if (
        labels
        and (share := fields.partition.mean(u.mean()).item()) < _LEAST_BACKGROUND
        and selection.is_greyscale(array, fields.partition)
    ):
        raise ValueError(selection.grey_advice(share))
    for warning in held:
        warnings.warn(warning.message, stacklevel=2)
    return u.reshape(1, count, *array.shape[-len(fields.shape) :])


def describe_grid(
    shape: Sequence[int], spacing: Sequence[float], unit: str | None, axes: str | None = None
) -> dict[str, str]:
    names = f" ({', '.join(axes)})" if axes else ""
    return {
        "shape": " × ".join(map(str, shape)) + names,
        "spacing": f"{' × '.join(f'{h:g}' for h in spacing)} {unit or '(no unit given)'}",
    }


def describe(fields: VoxelFields, options: argparse.Namespace | None = None) -> dict[str, str]:
    lines = describe_grid(fields.shape, fields.spacing, fields.unit, fields.axes)
    if options is not None and options.threshold is not None:
        lines["phase"] = side_of_threshold(options)
    elif options is not None and options.phase is not None:
        colours = fields.colours or {}
        named = [f"{n} ({colours[n]})" if n in colours else str(n) for n in options.phase]
        lines["phase"] = f"label{'s' * (len(named) > 1)} {', '.join(named)}"
    elif options is not None:
        lines["phase"] = "all values"
    return lines


def show(lines: dict[str, str]) -> None:
    width = max(map(len, lines)) + 2
    print("\n".join(name.ljust(width) + text for name, text in lines.items()), flush=True)
