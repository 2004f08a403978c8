"""The options that read an image and choose its phase, and the lines that say what was read."""

import argparse
from typing import Any

from evoxels_nn.cli import values
from evoxels_nn.cli.parser import Group, Parser, add_list, one_or_all
from evoxels_nn.fields.choice import PhaseChoice
from evoxels_nn.fields.container import MAX_BYTES
from evoxels_nn.fields.held import HeldFields
from evoxels_nn.fields.tables import as_lines

HELP = "a file, a folder or quoted glob of slices, or sample:NAME"


def add_image_options(parser: Parser) -> None:
    group = parser.add_argument_group("reading the image")
    add = group.add_argument
    add("--dataset", help="the array to read from a file with several")
    add_list(group, "--crop", values.ranges, "START:STOP", "one range per axis")
    add("--frame", type=int, help="the frame to take from a time series; -1 is the last")
    add("--channel", type=int, help="the channel to take from an image with several")
    add("--axes", help="the stored axes if the file is unclear, such as ZYX")
    add_list(group, "--shape", values.wholes, "N", "of a raw file, as z y x")
    add("--dtype", help="of a raw file, such as uint8 or '>u2'")
    add_spacing_options(group, "the voxel size, such as 0.4um: one, or per axis in stored order")
    add("--max-gb", type=float, default=MAX_BYTES / 2**30, help="the size limit (%(default)g GiB)")


def add_spacing_options(group: Group, meaning: str) -> None:
    add_list(group, "--spacing", values.lengths, "H", meaning)
    meaning = "of --spacing, or to convert a file's spacing to: m, mm, um, nm"
    group.add_argument("--unit", help=meaning)


def add_phase_options(parser: Parser) -> None:
    add = parser.add_argument
    add_list(parser, "--phase", values.labels, "LABEL", "one label or several")
    meaning = "for a grey image: label 1 from X up, 0 below"
    add("--threshold", type=float, metavar="X", help=meaning)


def choice_of(options: argparse.Namespace) -> PhaseChoice:
    return PhaseChoice(options.phase, options.threshold)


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


def show(lines: dict[str, str]) -> None:
    print(as_lines(lines), flush=True)
