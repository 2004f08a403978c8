"""Reads a command's options from its arguments and from a config."""

import argparse
import platform
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch

from evoxels_nn.cli import values
from evoxels_nn.cli.config import check_keys, read_config
from evoxels_nn.fields.samples import is_sample
from evoxels_nn.inputs import refuse_mps

Reader = Callable[[str], list[Any]]
Group = argparse._ActionsContainer  # a parser, or a group of its options


class Listed(argparse.Action):
    """An option with one value or more. `read` gets them as one text, a line each."""

    takes_mappings = False  # from a config, as KEY=VALUE

    def __init__(self, *, read: Reader, **options: Any) -> None:
        super().__init__(nargs="+", **options)
        self.read = read

    def __call__(self, parser: Any, namespace: Any, words: Any, flag: Any = None) -> None:
        try:
            setattr(namespace, self.dest, self.read("\n".join(words)))
        except values.Unreadable as error:
            raise ValueError(f"{flag}: {error}") from None

    def goes_on_with(self, earlier: list[str], word: str) -> bool:
        """False for what can only be a file. Any other misfit is reported as a bad value."""
        try:
            self.read(" ".join([*earlier, word]))
        except values.Unreadable:
            looks_like_a_path = is_sample(word) or re.search(r"[/\\*~]|\.[a-zA-Z]", word)
            return not (looks_like_a_path or Path(word).exists())
        return True


def add_list(
    to: Group, flag: str, read: Reader, metavar: str | None, meaning: str, **options: Any
) -> None:
    options.setdefault("action", Listed)
    to.add_argument(flag, read=read, metavar=metavar, help=meaning, **options)


def add_choice(to: Group, flag: str, choices: Iterable[str], meaning: str, **options: Any) -> None:
    to.add_argument(flag, type=values.word, choices=choices, help=meaning, **options)


class Parser(argparse.ArgumentParser):
    """Takes `--device`, and any option from `--config`; the command line wins over the file."""

    def __init__(self, command: str, description: str | None, sections: Sequence[str] = ()) -> None:
        super().__init__(
            prog=f"evoxels-nn {command}",
            description=description,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        self.register("type", float, values.decimal)
        self.register("type", int, values.whole)
        self.set_defaults(**dict.fromkeys(sections))  # keys that only a config file can give
        self.sections = sections
        add = self.add_argument
        meaning = "YAML or JSON with these options as keys"
        add("--config", type=values.path, metavar="FILE", help=meaning)
        add("--device", type=values.word, default="cpu", help="cpu (the default), cuda or cuda:N")

    def read(self, argv: Sequence[str], required: Iterable[str] = ()) -> argparse.Namespace:
        argv = self._untangled(list(argv))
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
            if getattr(options, name) in (None, [], ""):
                shown = name.upper() if name.startswith("image") else f"--{name}"
                raise ValueError(f"{shown} is missing. Give it here or in --config; see --help.")
        if getattr(options, "spacing", None):
            options.spacing, options.unit = values.in_one_unit(options.spacing, options.unit)
        self.check_device(options.device)
        return options

    def check_device(self, name: str) -> None:
        check_device(name)

    def _untangled(self, argv: list[str]) -> list[str]:
        """Join options to their values, so that files may stand anywhere and values be negative."""
        options, files = list[str](), list[str]()
        while argv:
            word = argv.pop(0)
            if word == "--":
                files, argv = files + argv, []
            elif not _is_flag(word):
                files.append(word)
            else:
                action, own = self._option_string_actions.get(word), list[str]()
                while argv and action and action.nargs != 0 and not _is_flag(argv[0]):
                    if own and not (
                        isinstance(action, Listed) and action.goes_on_with(own, argv[0])
                    ):
                        break
                    own.append(argv.pop(0))
                options.append(word + "=" + "\n".join(own) if own else word)
        return [*options, "--", *files] if files else options

    def _take_defaults(self, *paths: str | Path | None) -> None:
        actions = {a.dest: a for a in self._actions if a.dest not in ("help", "config")}
        as_typed = {name for name, action in actions.items() if action.nargs != 0}
        as_typed |= {name.replace("_", "-") for name in as_typed}
        for path in filter(None, paths):
            found = read_config(path, as_typed)
            config = {str(key).replace("-", "_"): value for key, value in found.items()}
            if len(config) < len(found):
                raise ValueError(
                    f"{path} gives a key twice, once with - and once with _. Keep one."
                )
            check_keys(config, [*actions, *self.sections], f"in {path}")
            for key, value in config.items():
                if value is not None:
                    value = self._convert(actions[key], value) if key in actions else value
                    self.set_defaults(**{key: value})

    def _convert(self, action: Any, value: Any) -> Any:
        is_list = action.nargs in ("+", "*")
        entries = value if isinstance(value, list) and is_list else [value]
        if isinstance(value, dict) and getattr(action, "takes_mappings", False):
            entries = [f"{key}={entry}" for key, entry in value.items()]
        try:
            if action.nargs == 0:
                return _SWITCH[str(value).strip().lower()]
            if any(isinstance(entry, list | dict | bool) for entry in entries):
                raise KeyError(value)
            texts = [str(entry).strip() for entry in entries]
            if isinstance(action, Listed):
                return action.read("\n".join(texts))
            converted = list(map(self._registry_get("type", action.type, action.type), texts))
        except (KeyError, values.Unreadable) as error:
            reason = error if isinstance(error, values.Unreadable) else "See --help."
            raise ValueError(
                f"The config's {action.dest} cannot be {value!r:.80}. {reason}"
            ) from None
        if action.choices and converted[0] not in action.choices:
            raise ValueError(
                f"{action.dest} cannot be {value!r}. Choose from {', '.join(action.choices)}."
            )
        return converted if is_list else converted[0]


_SWITCH = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)


def _is_flag(word: str) -> bool:
    return bool(re.match(r"--|-[a-zA-Z]", word))


def check_device(name: str) -> None:
    kind, _, index = name.partition(":")
    refuse_mps(kind, "give --device cpu")
    if name == "cpu":
        return
    count = torch.cuda.device_count()
    if kind != "cuda" or not (index or "0").isdigit():
        cause = "the choices are cpu, cuda and cuda:N"
    elif int(index or 0) >= count:
        cause = f"the last GPU is cuda:{count - 1}" if count else why_no_gpu()[0]
    else:
        return
    raise ValueError(f"The device {name!r} is not available: {cause}. Use --device cpu.")


def why_no_gpu() -> tuple[str, str]:
    """The cause, and a remedy if there is one."""
    if platform.system() == "Darwin":
        return "a Mac has no CUDA, and its MPS has no float64", ""
    if not torch.backends.cuda.is_built():
        return "this torch was built without CUDA", "For an NVIDIA GPU, install a CUDA build."
    remedy = "For an NVIDIA GPU, check `nvidia-smi`, the driver's version and CUDA_VISIBLE_DEVICES."
    return f"torch's CUDA {torch.version.cuda} finds no GPU", remedy


def one_or_all(entries: list[float] | None) -> Any:
    return entries[0] if entries is not None and len(entries) == 1 else entries
