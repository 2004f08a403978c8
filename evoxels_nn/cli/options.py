"""Options that several commands share."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import torch

from evoxels_nn.cli.config import check_keys, read_config
from evoxels_nn.fields.container import MAX_BYTES, VoxelFields


class Parser(argparse.ArgumentParser):
    """Takes `--device`, and any option from `--config`; the command line wins over the file."""

    def __init__(self, command: str, description: str | None, sections: Sequence[str] = ()) -> None:
        super().__init__(
            prog=f"evoxels-nn {command}",
            description=description,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        self.set_defaults(**dict.fromkeys(sections))  # keys that only a config file can give
        self.sections = sections
        self.add_argument(
            "--config", metavar="FILE", help="YAML or JSON with these options as keys"
        )
        self.add_argument("--device", default="cpu", help="cpu (the default), cuda or cuda:N")

    def add_image_options(self) -> None:
        group = self.add_argument_group("reading the image")
        add = group.add_argument
        add("--dataset", help="the array to read from a file with several")
        add("--crop", nargs="+", metavar="START:STOP", help="one range per axis")
        add("--frame", type=int, help="the frame to take from a time series; -1 is the last")
        add("--axes", help="the stored axes if the file is unclear, such as ZYX")
        add("--shape", nargs="+", type=int, metavar="N", help="of a raw file, slowest axis first")
        add("--dtype", help="of a raw file, such as uint8 or '>u2'")
        add(
            "--spacing", nargs="+", type=float, metavar="H", help="the voxel size: one, or per axis"
        )
        add("--unit", help="of --spacing, or to convert the file's spacing to: m, mm, um, nm")
        add(
            "--max-gb",
            type=float,
            default=MAX_BYTES / 2**30,
            help="the size limit (%(default)g GiB)",
        )

    def add_phase_options(self) -> None:
        add = self.add_argument
        add(
            "--phase", nargs="+", type=number, metavar="LABEL", help="the phase's label, or several"
        )
        add(
            "--threshold",
            type=float,
            metavar="X",
            help="for a grey image: the phase is X and above",
        )

    def add_output_options(self, resumable: bool = False, kind: str = "DIR") -> None:
        self.add_argument("--out", metavar=kind, help="where the results go")
        self.add_argument("--overwrite", action="store_true", help="replace earlier results there")
        if resumable:
            self.add_argument("--resume", action="store_true", help="continue the run there")

    def read(self, argv: Sequence[str], required: Iterable[str] = ()) -> argparse.Namespace:
        options = self.parse_args(argv)
        if options.config:
            self._take_defaults(options.config)
            options = self.parse_args(argv)
        if getattr(options, "resume", False) and options.out:
            if options.overwrite:
                raise ValueError(
                    "--resume keeps the earlier run and --overwrite drops it. Pick one."
                )
            if (earlier := Path(options.out) / "config.yaml").exists():
                self._take_defaults(earlier, options.config)
                options = self.parse_args(argv)
        for name in required:
            if getattr(options, name) in (None, []):
                shown = name.upper() if name.startswith("image") else f"--{name}"
                raise ValueError(f"{shown} is missing. Give it here or in --config; see --help.")
        check_device(options.device)
        return options

    def _take_defaults(self, *paths: str | Path | None) -> None:
        actions = {a.dest: a for a in self._actions if a.dest not in ("help", "config")}
        for path in filter(None, paths):
            config = {str(key).replace("-", "_"): value for key, value in read_config(path).items()}
            check_keys(config, [*actions, *self.sections], f"in {path}")
            for key, value in config.items():
                if value is not None:
                    self.set_defaults(
                        **{key: _convert(actions[key], value) if key in actions else value}
                    )


def _convert(action: Any, value: Any) -> Any:
    try:
        if action.nargs == 0:
            return {True: True, False: False}[value]
        entries = value if isinstance(value, list) and action.nargs in ("+", "*") else [value]
        if any(isinstance(entry, list | dict | bool) for entry in entries):
            raise ValueError
        converted = [(action.type or str)(str(entry).strip()) for entry in entries]
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"The config's {action.dest} cannot be {value!r}; see --help.") from None
    if action.choices and converted[0] not in action.choices:
        raise ValueError(
            f"{action.dest} cannot be {value!r}. Choose from {', '.join(map(str, action.choices))}."
        )
    return converted if action.nargs in ("+", "*") else converted[0]


def number(text: str) -> float:
    value = float(text)
    return int(value) if value.is_integer() else value


def check_device(name: str) -> None:
    kind, _, index = name.partition(":")
    present = (
        kind == "cuda" and (index or "0").isdigit() and int(index or 0) < torch.cuda.device_count()
    )
    if name != "cpu" and not present:
        raise ValueError(
            f"The device {name!r} is not available: there are {torch.cuda.device_count()} GPUs. "
            "Use --device cpu."
        )


def one_or_all(values: list[float] | None) -> Any:
    return values[0] if values is not None and len(values) == 1 else values


def load_image(path: str, options: argparse.Namespace) -> VoxelFields:
    return VoxelFields.load(
        path,
        dataset=options.dataset,
        crop=options.crop and [_range(text) for text in options.crop],
        frame=options.frame,
        axes=options.axes,
        shape=options.shape,
        dtype=options.dtype,
        spacing=one_or_all(options.spacing),
        unit=options.unit,
        max_bytes=options.max_gb * 2**30,
    )


def _range(text: str) -> slice:
    ends = text.split(":")
    if len(ends) not in (2, 3) or not all(e.lstrip("-").isdigit() or not e for e in ends):
        raise ValueError(f"The crop {text!r} is not a range. Write START:STOP, such as 0:64.")
    return slice(*(int(end) if end else None for end in ends))


def single_image(
    fields: VoxelFields, options: argparse.Namespace, channels: int = 1
) -> torch.Tensor:
    """The chosen phase, or else the values themselves, as `(1, channels, *space)`."""
    if len(fields) > 1 and "image" not in fields:
        raise ValueError(f"There are several fields. Choose with --dataset: {', '.join(fields)}.")
    u = fields.tensor(phase=options.phase, threshold=options.threshold, device=options.device)
    if u.ndim > len(fields.shape) + 2:
        raise ValueError(
            f"The image is a time series of {u.shape[1]} frames. Choose one with --frame, "
            "or if they are slices of a volume, pass --axes ZYX."
        )
    if u.shape[1] not in (1, channels):
        raise ValueError(
            f"The image has {u.shape[1]} channels. Export one, or if they are slices of a volume, "
            "pass --axes ZYX."
        )
    return u


def claim(paths: Iterable[Path], overwrite: bool, resumable: bool = False) -> None:
    """Make sure that no earlier result is in the way, or remove it if asked to."""
    for path in [path for path in paths if path.exists()]:
        if not overwrite:
            choices = "--resume to continue, " if resumable else ""
            raise FileExistsError(
                f"{path} already exists. Pass {choices}--overwrite to replace it, or another path."
            )
        path.unlink()


def check_same_run(earlier: dict[str, Any], now: dict[str, Any], free: Iterable[str]) -> None:
    for key in sorted((earlier.keys() | now.keys()) - set(free)):
        if earlier.get(key) != now.get(key):
            raise ValueError(
                f"The run to resume had {key}={earlier.get(key)!r}, not {now.get(key)!r}. "
                "Keep its settings, or choose another --out."
            )


def settings_of(options: argparse.Namespace) -> dict[str, Any]:
    """The resolved options, as a config that repeats the run."""
    passing = ("config", "resume", "overwrite", "out", "device")
    return {k: v for k, v in vars(options).items() if v is not None and k not in passing}
