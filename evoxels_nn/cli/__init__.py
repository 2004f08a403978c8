"""The `evoxels-nn` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from importlib import import_module

from evoxels_nn import __version__
from evoxels_nn.backend import memory
from evoxels_nn.cli import outputs, ranks, terminal
from evoxels_nn.distributed.link import Hangup
from evoxels_nn.errors import AssumptionWarning, ConvergenceError, NonFiniteError

COMMANDS = {
    "demo": "evolve a structure, and learn its diffusivity back",
    "info": "show an image's shape, spacing and labels",
    "measure": "measure fractions, areas and tortuosity, and write a report",
    "simulate": "evolve an image with a built-in equation",
    "generate": "write trajectories to train on",
    "fit": "learn coefficients, or train a surrogate of a step or a property",
    "test": "score a checkpoint on held-out trajectories",
    "predict": "write a checkpoint's predictions",
    "design": "design a microstructure for target properties",
    "reconstruct": "build a volume from 2D sections",
    "configs": "list the example configs, or copy them",
    "samples": "list the public scans behind sample:NAME, or download them",
    "doctor": "say what this machine will do, and test it",
}
_ON_LIGHTNING = ("fit", "test", "predict")
_ON_SLABS = ("simulate", "measure")


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status 0 is success, 1 a run that failed or missed its target, 2 bad input."""
    with terminal.forgiving():
        return _run(list(sys.argv[1:] if argv is None else argv))


def _run(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="evoxels-nn",
        description="Solve PDEs on voxel microstructures. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    command = parser.parse_args(argv[:1]).command
    voice = ranks.only_the_first_speaks() if command in _ON_SLABS else nullcontext()
    with warnings.catch_warnings(), voice:
        warnings.showwarning = lambda text, *_, **__: _say(command, f"warning: {text}")
        warnings.simplefilter("always", AssumptionWarning, append=True)  # for each of several files
        try:
            with memory.explained(), outputs.holding_claims():
                if command in _ON_LIGHTNING:
                    return import_module("evoxels_nn.cli.commands.train").main(argv)
                return import_module(f"evoxels_nn.cli.commands.{command}").main(argv[1:])
        except (NonFiniteError, ConvergenceError, MemoryError, Hangup) as error:
            return _fail(command, error, 1)
        except BrokenPipeError:  # the reader, such as head, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except (ValueError, TypeError, OSError, ImportError) as error:
            return _fail(command, error, 2)
        except KeyboardInterrupt:
            return _fail(command, "interrupted", 130)


def _fail(command: str, error: object, status: int) -> int:
    _say(command, f"evoxels-nn {command}: error: {error}")
    return status


def _say(command: str, text: str) -> None:
    print(text if command in _ON_LIGHTNING else terminal.as_flags(text), file=sys.stderr)
