"""The options of `measure`."""

import argparse
import glob
import os
import re
import warnings
from collections.abc import Sequence

from evoxels_nn.cli import images, values
from evoxels_nn.cli.outputs import add_figure_option
from evoxels_nn.cli.parser import Listed, Parser
from evoxels_nn.errors import AssumptionWarning

DEARER = ("electrode-tortuosity", "impedance", "sizes", "scatter", "stiffness", "permeability")
ABOUT_PORES = {"electrode-tortuosity", "impedance", "permeability"}
Entry = tuple[str | None, str]  # a label or its name, if one was given, and what is said of it


class _PerLabel(Listed):
    """Takes LABEL=VALUE, a mapping in a config, or one plain value per label."""

    takes_mappings = True

    def goes_on_with(self, earlier: list[str], word: str) -> bool:
        is_keyed, is_file = "=" in earlier[0], os.path.exists(word) or bool(glob.glob(word))
        return "=" in word or not (is_file or (is_keyed and re.search(r"\.[a-zA-Z]", word)))


def _names(text: str) -> list[Entry]:
    if not re.match(r"\s*[-+\d.]+\s*[=:]", text):
        words = (
            text.split("\n")
            if "\n" in text
            else re.split(r"\s*,\s*" if "," in text else r"\s+", text)
        )
        return [(None, word.strip(", ")) for word in words]
    parts = re.split(r"(?:^|[\s,;]+)([-+\d.]+)\s*[=:]", text)[1:]
    return [
        (key, " ".join(name.split())) for key, name in zip(parts[::2], parts[1::2], strict=True)
    ]


def _numbers(text: str) -> list[Entry]:
    if "=" not in text:
        return [(None, str(number)) for number in values.decimals(text)]
    pattern = r"\s*([^=\n]+?)\s*=\s*([^\s,;=]+(?:,\d+(?![\d.]*\s*=))?)[,;]?"
    if rest := re.sub(pattern, "", text).strip():
        raise values.Unreadable(f"{rest!r} is not of the form LABEL=NUMBER, such as 1=0.5.")
    return [(key, str(values.decimal(number))) for key, number in re.findall(pattern, text)]


def read(argv: Sequence[str], description: str | None) -> argparse.Namespace:
    parser = Parser("measure", description)
    add = parser.add_argument
    add("images", nargs="*", type=values.path, help=f"each {images.HELP}")
    images.add_phase_options(parser)
    add("--names", action=_PerLabel, read=_names, metavar="LABEL=NAME", help="such as 0=pore")
    add(
        "--conductivity",
        action=_PerLabel,
        read=_numbers,
        metavar="LABEL=X",
        help="gives that of the mixture; labels that are left out insulate",
    )
    add(
        "--young",
        action=_PerLabel,
        read=_numbers,
        metavar="LABEL=GPA",
        help="for the stiffness: of all solid, or per label, and then the others are void",
    )
    add("--poisson", action=_PerLabel, read=_numbers, metavar="LABEL=NU", help="likewise (0.3)")
    add(
        "--with",
        action=Listed,
        read=values.choices(*DEARER),
        metavar="MEASURE",
        help=f"add dearer ones: {', '.join(DEARER)}",
    )
    add(
        "--sides",
        type=values.word,
        choices=("neumann", "periodic"),
        default="neumann",
        help="closed (the default) or joined, for D_eff, τ, areas and stiffness",
    )
    add("--rtol", type=float, default=1e-4, help="of everything that is solved for (%(default)g)")
    _add_specimen_options(parser)
    _add_output_options(parser)
    images.add_image_options(parser)
    options = parser.read(argv, ["images"])
    _check(options)
    if options.threshold is not None:
        _choose_side(options)
    return options


def _add_specimen_options(parser: Parser) -> None:
    add = parser.add_argument_group("the sample").add_argument
    add("--axis", type=int, default=0, help="runs from the separator, and along a core (0)")
    add("--pores", action=Listed, read=values.labels, metavar="LABEL", help="by default the lowest")
    add(
        "--active", action=Listed, read=values.labels, metavar="LABEL", help="by default all solids"
    )
    add("--mask", type=values.path, metavar="FILE", help="nonzero in the sample; or 'cylinder'")
    add("--outside", action=Listed, read=values.labels, metavar="LABEL", help="is not the sample")


def _add_output_options(parser: Parser) -> None:
    add = parser.add_argument
    add("--json", action="store_true", help="print a JSON list, one entry per image")
    add("--csv", type=values.path, metavar="FILE", help="also write one row per image and phase")
    add("--report", type=values.path, metavar="DIR", help="write report.html, with pictures")
    add_figure_option(parser)
    add("--export", type=values.path, metavar="FILE", help="parameters for PyBaMM and BPX, as JSON")
    add(
        "--electrode",
        type=values.word,
        choices=("positive", "negative"),
        default="positive",
        help="which one --export describes (%(default)s)",
    )
    add("--overwrite", action="store_true", help="replace earlier results")


def check_splittable(options: argparse.Namespace) -> None:
    whole = [f"--with {name}" for name in getattr(options, "with") or () if name != "scatter"]
    whole += [
        f"--{name}" for name in ("report", "export", "mask", "outside") if getattr(options, name)
    ]
    if whole:
        raise ValueError(
            f"{whole[0]} needs the whole volume in one process. Leave it out, or run it without "
            "torchrun on a --crop."
        )


def _choose_side(options: argparse.Namespace) -> None:
    options.phase = options.phase or options.pores
    images.is_dark(options)
    needs_pores = (
        ABOUT_PORES & set(getattr(options, "with") or ()) or options.export or options.report
    )
    if needs_pores and options.phase is None:
        warnings.warn(
            f"The pores are taken to be the {images.side_of_threshold(options)}. In most scans "
            "they are dark: then pass --pores 0. Pass --pores 1 if they are bright.",
            AssumptionWarning,
            stacklevel=2,
        )


def _check(options: argparse.Namespace) -> None:
    is_cut, asked = options.threshold is not None, getattr(options, "with") or ()
    is_periodic = options.sides == "periodic"
    if options.figures and not options.report:
        raise ValueError("--figures saves the pictures of a report. Add --report DIR.")
    if options.export and len(options.images) > 1:
        raise ValueError("--export describes one electrode. Give one image.")
    if options.pores and options.phase:
        raise ValueError("The chosen phase is taken for the pores. Leave out --pores.")
    if is_cut and (options.names or options.conductivity or options.active):
        raise ValueError(
            "--threshold leaves no labels for --names, --conductivity or --active. Use --phase."
        )
    if is_periodic and (options.mask or options.outside):
        raise ValueError("A masked sample has no opposite sides to join. Leave out --sides.")
    if (options.young or options.poisson) and "stiffness" not in asked:
        raise ValueError("--young and --poisson serve the stiffness. Add --with stiffness.")
    if is_periodic and "permeability" in asked:
        raise ValueError(
            "The permeability is measured between sides that slip. Leave out --sides, or use "
            "enn.PermeabilityTensor for a periodic medium."
        )
    if not 0 < options.rtol < 1:
        raise ValueError("--rtol must lie between 0 and 1. The default is 1e-4.")
