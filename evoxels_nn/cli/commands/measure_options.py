"""The options of `measure`."""

import argparse
import glob
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from evoxels_nn.cli import images, values
from evoxels_nn.cli.outputs import add_figure_option
from evoxels_nn.cli.parser import Listed, Parser, add_choice, add_list
from evoxels_nn.cli.terminal import shows_progress
from evoxels_nn.measurement.options import EXTRAS, Label, Options, choose
from evoxels_nn.measurement.specimen import read_mask

Entry = tuple[str | None, str]  # a label or its name, if one was given, and what is said of it


class _PerLabel(Listed):
    """Takes LABEL=VALUE, a mapping in a config, or one plain value per label."""

    takes_mappings = True

    def goes_on_with(self, earlier: list[str], word: str) -> bool:
        is_keyed, is_file = "=" in earlier[0], os.path.exists(word) or bool(glob.glob(word))
        return "=" in word or not (is_file or (is_keyed and re.search(r"\.[a-zA-Z]", word)))


def _names(text: str) -> list[Entry]:
    if not re.match(r"\s*[-+\d.]+\s*[=:]", text):
        separator = r"\n" if "\n" in text else "," if "," in text else r"\s+"
        words = re.split(separator, text)
        return [(None, word.strip(", ")) for word in words]
    parts = re.split(r"(?:^|[\s,;]+)([-+\d.]+)\s*[=:]", text)[1:]
    pairs = zip(parts[::2], parts[1::2], strict=True)
    return [(key, " ".join(name.split())) for key, name in pairs]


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
    add_list(parser, "--names", _names, "LABEL=NAME", "such as 0=pore", action=_PerLabel)
    meaning = "gives that of the mixture; labels that are left out insulate"
    add_list(parser, "--conductivity", _numbers, "LABEL=X", meaning, action=_PerLabel)
    meaning = "between two conductors: m²·K/W beside W/(m·K), or Ω·m² beside S/m"
    add_list(parser, "--interface-resistance", _numbers, "A/B=R", meaning, action=_PerLabel)
    meaning = "for the stiffness: of all solid, or per label, and then the others are void"
    add_list(parser, "--young", _numbers, "LABEL=GPA", meaning, action=_PerLabel)
    add_list(parser, "--poisson", _numbers, "LABEL=NU", "likewise (0.3)", action=_PerLabel)
    meaning = f"add dearer ones: {', '.join(EXTRAS)}"
    add_list(parser, "--with", values.choices(*EXTRAS), "MEASURE", meaning)
    meaning = "closed (the default) or joined, for D_eff, τ, areas and stiffness"
    add_choice(parser, "--sides", ("neumann", "periodic"), meaning, default="neumann")
    add("--rtol", type=float, default=1e-4, help="of everything that is solved for (%(default)g)")
    _add_specimen_options(parser)
    _add_output_options(parser)
    images.add_image_options(parser)
    options = parser.read(argv, ["images"])
    if options.figures and not options.report:
        raise ValueError("--figures saves the pictures of a report. Add --report DIR.")
    if options.export and len(options.images) > 1:
        raise ValueError("--export describes one electrode. Give one image.")
    return options


def _add_specimen_options(parser: Parser) -> None:
    group = parser.add_argument_group("the sample")
    add = group.add_argument
    add("--axis", type=int, default=0, help="runs from the separator, and along a core (0)")
    add_list(group, "--pores", values.labels, "LABEL", "by default the lowest")
    add_list(group, "--active", values.labels, "LABEL", "by default all solids")
    add("--mask", type=values.path, metavar="FILE", help="nonzero in the sample; or 'cylinder'")
    add_list(group, "--outside", values.labels, "LABEL", "is not the sample")


def _add_output_options(parser: Parser) -> None:
    add = parser.add_argument
    add("--json", action="store_true", help="print a JSON list, one entry per image")
    add("--csv", type=values.path, metavar="FILE", help="also write one row per image and phase")
    add("--report", type=values.path, metavar="DIR", help="write report.html, with pictures")
    add_figure_option(parser)
    add("--export", type=values.path, metavar="FILE", help="parameters for PyBaMM and BPX, as JSON")
    meaning = "which one --export describes (%(default)s)"
    add_choice(parser, "--electrode", ("positive", "negative"), meaning, default="positive")
    add("--overwrite", action="store_true", help="replace earlier results")


def check_splittable(options: argparse.Namespace) -> None:
    whole = [f"--with {name}" for name in getattr(options, "with") or () if name != "scatter"]
    names = "report", "export", "mask", "outside", "interface_resistance"
    whole += [f"--{name.replace('_', '-')}" for name in names if getattr(options, name)]
    if whole:
        raise ValueError(
            f"{whole[0]} needs the whole volume in one process. Leave it out, or run it without "
            "torchrun on a --crop."
        )


def as_options(given: argparse.Namespace) -> Options:
    return Options(
        choice=choose(given.phase, given.threshold, given.pores),
        axis=given.axis,
        extras=getattr(given, "with") or (),
        names=_per_label(given.names, "--names", str),
        pores=given.pores,
        active=given.active,
        conductivity=_per_label(given.conductivity, "--conductivity", float, given.names),
        interface_resistance=_per_pair(given.interface_resistance, given.names),
        young=_per_label(given.young, "--young", float, given.names),
        poisson=_per_label(given.poisson, "--poisson", float, given.names),
        mask="cylinder" if _is_cylinder(given.mask) else given.mask,
        outside=given.outside,
        sides=given.sides,
        rtol=given.rtol,
        device=given.device,
        progress=shows_progress(),
    )


def with_cropped_mask(options: Options, given: argparse.Namespace, shape: Sequence[int]) -> Options:
    if not given.mask or _is_cylinder(given.mask):
        return options
    mask = read_mask(given.mask, given.max_gb * 2**30)
    if given.crop and mask.shape != shape:
        mask = mask[tuple(map(values.as_slice, given.crop[-mask.ndim :]))]
    return replace(options, mask=mask)


def _is_cylinder(mask: str | None) -> bool:
    return mask is not None and values.word(mask) == "cylinder" and not os.path.exists(mask)


def _per_label(
    entries: list[Entry] | None, flag: str, kind: type, names: list[Entry] | None = None
) -> Any:
    """A mapping, or a list where no labels were given."""
    if not entries:
        return None
    known = [name for _, name in names or ()]
    keyed = {key if key in known else _label(key): kind(text) for key, text in entries if key}
    if keyed and len(keyed) < len(entries):
        raise ValueError(f"{flag} gives a label twice, or a value without one. Write LABEL=VALUE.")
    return keyed or [kind(text) for _, text in entries]


def _per_pair(entries: list[Entry] | None, names: list[Entry] | None) -> Any:
    if not entries:
        return None
    known = [name for _, name in names or ()]
    pairs = [[part.strip() for part in (key or "").split("/")] for key, _ in entries]
    keys = [tuple(part if part in known else _label(part) for part in pair) for pair in pairs]
    if any(len(key) != 2 for key in keys) or len(set(keys)) < len(keys):
        raise ValueError("--interface-resistance takes each pair of labels once, as in 1/2=1e-8.")
    return {key: float(text) for key, (_, text) in zip(keys, entries, strict=True)}


def _label(key: str) -> Label:
    with suppress(values.Unreadable):
        number = values.decimal(key)
        return int(number) if number.is_integer() else number
    return key
