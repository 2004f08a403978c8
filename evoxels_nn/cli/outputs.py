"""Where a command's results go: checked before it computes, and never over one of its inputs."""

import argparse
import glob
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from evoxels_nn.cli import ranks, values
from evoxels_nn.cli.config import read_config, write_config
from evoxels_nn.cli.parser import Parser, add_list
from evoxels_nn.fields import formats
from evoxels_nn.fields.atomic import check_writable
from evoxels_nn.fields.formats.containers.ome_zarr import is_zarr
from evoxels_nn.fields.formats.stored import Request
from evoxels_nn.fields.locks import locked
from evoxels_nn.fields.samples import is_sample

_PASSING = ("config", "resume", "overwrite", "out", "device", "figures")
_OUTPUTS = ("csv", "report", "export")
_locks: ContextVar[ExitStack] = ContextVar("locks")


def add_output_options(parser: Parser, resumable: bool = False, kind: str = "DIR") -> None:
    add = parser.add_argument
    add("--out", type=values.path, metavar=kind, help="where the results go")
    add("--overwrite", action="store_true", help="replace earlier results there")
    if resumable:
        add("--resume", action="store_true", help="continue the run there")


def add_figure_option(parser: Parser) -> None:
    read = values.choices("png", "pdf", "svg")
    add_list(parser, "--figures", read, "KIND", "also save as png, pdf or svg")


def with_figures(path: Path, options: argparse.Namespace) -> list[Path]:
    """A file, and if it is a picture its other forms."""
    kinds = options.figures if options.figures and path.suffix == ".png" else []
    return [path, *(path.with_suffix(f".{kind}") for kind in kinds if kind != "png")]


def figures_of(paths: Iterable[Path], options: argparse.Namespace) -> list[Path]:
    return [form for path in paths for form in with_figures(path, options)]


@contextmanager
def holding_claims() -> Iterator[None]:
    """What a command claims is its own until this block ends."""
    with ExitStack() as locks:
        locks.callback(_locks.reset, _locks.set(locks))
        yield


def hold(place: Path, is_folder: bool = True) -> None:
    if (locks := _locks.get(None)) is not None and ranks.is_first():
        locks.enter_context(locked(place, is_folder))


def _hold_all(paths: list[Path], options: argparse.Namespace) -> None:
    named = [getattr(options, name, None) for name in ("out", "report")]
    folders = [Path(name) for name in named if name and Path(name) not in paths]
    for folder in folders:
        hold(folder)
    for path in paths:
        if not any(path.is_relative_to(folder) for folder in folders):
            hold(path, is_folder=False)


def claim(paths: Iterable[Path], options: argparse.Namespace) -> list[Path]:
    """Make sure that this run alone can and may write these files. Returns those that exist."""
    paths = list(paths)
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("One file would get two results. Give each its own name.")
    _refuse_inputs(paths, options)
    for path in paths:
        check_writable(path)
    _hold_all(paths, options)
    present = [path for path in paths if os.path.exists(path)]
    resumes = getattr(options, "resume", None)
    if present and not (options.overwrite or resumes):
        choices = "" if resumes is None else "--resume to continue, "
        raise FileExistsError(
            f"{present[0]} already exists. Pass {choices}--overwrite to replace it, or "
            "another path."
        )
    return present


def _refuse_inputs(paths: list[Path], options: argparse.Namespace) -> None:
    present = [path for path in paths if os.path.exists(path)]
    resumes = getattr(options, "resume", None)
    inputs = list(_inputs(options)) if present else []
    # A run may be repeated or resumed from the config.yaml among its own results.
    if present and options.config and not (len(present) > 1 or resumes):
        inputs.append(Path(options.config))
    for path in present:
        if source := next((source for source in inputs if _lies_in(path, source)), None):
            raise ValueError(
                f"Writing {path} would replace the input {source}. Choose another place."
            )


def _lies_in(path: Path, source: Path) -> bool:
    if is_zarr(source):
        return path.resolve().is_relative_to(source.resolve())
    return source.is_file() and path.samefile(source)


def _inputs(options: argparse.Namespace) -> Iterator[Path]:
    """Every file that a setting names, however deep in a config, and those that it leads to."""
    request = Request(getattr(options, "dataset", None))
    for text in _texts({k: v for k, v in settings_of(options).items() if k not in _OUTPUTS}):
        if os.path.exists(text) or is_sample(text) or glob.has_magic(text):
            yield from formats.files_of(Path(text), request)


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _texts(entry)


def check_same_run(earlier: dict[str, Any], now: dict[str, Any], free: Iterable[str]) -> None:
    for key in sorted((earlier.keys() | now.keys()) - set(free)):
        if earlier.get(key) != now.get(key):
            raise ValueError(
                f"The run to resume had {key}={earlier.get(key)!r}, not {now.get(key)!r}. "
                "Keep its settings, or choose another --out."
            )


def begin_run(paths: list[Path], checkpoints: list[Path], options: argparse.Namespace) -> None:
    """Claim the files in --out, and record the settings. Checkpoints stay only for --resume."""
    out, settings = Path(options.out), settings_of(options)
    earlier = claim([*paths, *checkpoints, out / "config.yaml"], options)
    if options.resume and (out / "config.yaml").exists():
        check_same_run(read_config(out / "config.yaml"), settings, free=())
    elif options.resume and earlier:
        raise FileExistsError(f"{out} has results but no config.yaml. Pass --overwrite instead.")
    else:
        for path in checkpoints:
            path.unlink(missing_ok=True)
    write_config(out / "config.yaml", settings)


def settings_of(options: argparse.Namespace) -> dict[str, Any]:
    """The resolved options, as a config that repeats the run."""
    return {k: v for k, v in vars(options).items() if v is not None and k not in _PASSING}
