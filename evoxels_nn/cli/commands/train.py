"""`fit`, `test` and `predict`, on LightningCLI."""

import json
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, SaveConfigCallback
from lightning.pytorch.plugins.environments import ClusterEnvironment

from evoxels_nn.cli import images, outputs, terminal, values
from evoxels_nn.cli.config import read_config, whole_if_possible
from evoxels_nn.cli.parser import check_device
from evoxels_nn.fields.tables import describe_grid, write_csv
from evoxels_nn.inputs import as_count, per_axis, refuse_mps
from evoxels_nn.training import CoefficientFit, PredictionWriter, TrajectoryData
from evoxels_nn.training.callbacks import draws_frames, publish, results_folder
from evoxels_nn.training.fitting.diagnostics.identifiability import FAILURES
from evoxels_nn.training.forecast import Forecast
from evoxels_nn.training.surrogates.property_fit import PropertyFit
from evoxels_nn.training.surrogates.structures import StructureData
from evoxels_nn.training.trainer import accelerator_options, on_its_own

_CSV_LOGGER = {
    "class_path": "lightning.pytorch.loggers.CSVLogger",
    "init_args": {"save_dir": "runs"},
}
_DESCRIPTIONS = {
    "fit": "Learn coefficients or train a surrogate. Start from a file that `evoxels-nn configs` "
    "lists, and override any of its keys here, as in --trainer.max_epochs=5.",
    "test": "Score a checkpoint on held-out trajectories. Give the fit's --config and --ckpt_path.",
    "predict": "Write a checkpoint's predictions. Give the fit's --config and --ckpt_path.",
}


class _SaveConfig(SaveConfigCallback):
    """Into the run's own folder, which under Weights & Biases is not Lightning's `log_dir`."""

    def save_config(self, trainer: Trainer, module: Any, stage: str) -> None:
        path = results_folder(trainer) / self.config_filename
        outputs.hold(path.parent)
        path.parent.mkdir(parents=True, exist_ok=True)
        self.parser.save(self.config, path, skip_none=False, overwrite=True, multifile=False)


class _Command(LightningCLI):
    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        known = LightningCLI.subcommands()
        return {name: known[name] for name in _DESCRIPTIONS}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--device", type=str | None, help="cpu, cuda or cuda:N, for one device")
        meaning = "check a fit's error bars by simulating and fitting again this many times"
        parser.add_argument("--refits", type=int, default=0, help=meaning)
        parser.add_lightning_class_args(ModelCheckpoint, "checkpoint")
        parser.set_defaults({"checkpoint.save_last": True})

    def before_instantiate_classes(self) -> None:
        config: Any = self.config[str(self.subcommand)]
        if self.subcommand != "fit" and config.ckpt_path is None:
            raise ValueError(f"{self.subcommand} needs trained weights. Give --ckpt_path FILE.")
        if config.refits:
            as_count("--refits", config.refits, least=2)
        if config.weights_only is None:
            config.weights_only = True
        if config.device is not None:
            config.device = values.word(config.device)
            check_device(config.device)
            for key, value in accelerator_options(config.device).items():
                config.trainer[key] = value
        if config.trainer.accelerator == "auto":  # on a Mac, Lightning would take MPS
            config.trainer.accelerator = "cuda" if torch.cuda.is_available() else "cpu"
        refuse_mps(config.trainer.accelerator, "give --device cpu")

    def instantiate_classes(self) -> None:
        """The parser buries a constructor's own message under a dump of the whole config."""
        try:
            super().instantiate_classes()
        except ValueError as error:
            cause: BaseException = error
            while "Does not validate against any" in str(cause) and cause.__cause__:
                cause = cause.__cause__
            raise cause from cause.__cause__

    def instantiate_trainer(self, **options: Any) -> Trainer:
        given: Any = self.config_init[str(self.subcommand)].trainer
        plugins = given.plugins if isinstance(given.plugins, list) else [given.plugins]
        has_environment = any(isinstance(plugin, ClusterEnvironment) for plugin in plugins)
        if _has_one_device(given) and not has_environment:
            options["plugins"] = [*filter(None, plugins), on_its_own()]
        callbacks = given.callbacks if isinstance(given.callbacks, list) else [given.callbacks]
        has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
        if given.enable_progress_bar is None and not has_bar:
            options["enable_progress_bar"] = _shows_bar() and not given.barebones
        return super().instantiate_trainer(**options)


def _shows_bar() -> bool:
    return terminal.shows_progress() and sys.stdout.isatty()  # where Lightning draws it


def _has_one_device(trainer: Any) -> bool:
    devices = trainer.devices
    if devices == "auto":
        devices = 1 if trainer.accelerator == "cpu" else max(torch.cuda.device_count(), 1)
    is_one = len(devices) == 1 if isinstance(devices, list) else str(devices) == "1"
    return is_one and trainer.num_nodes == 1 and trainer.strategy == "auto"


def _inline_configs(argv: Sequence[str]) -> list[str]:
    """Read config files here, so that they may be in any encoding that other commands take."""
    split = [
        p for a in argv for p in (a.split("=", 1) if re.match("--config=|--[^=]+=~", a) else [a])
    ]
    return [
        json.dumps(_with_counts(read_config(argument)), ensure_ascii=False)
        if before in ("--config", "-c")
        else values.path(argument)
        for before, argument in zip(["", *split], split, strict=False)
    ]


def _with_counts(value: Any) -> Any:
    """Lightning takes 2 for 2.0, but not the reverse. To it, 1.0 is a share and 1 a count."""
    if isinstance(value, dict):
        return {key: _with_counts(entry) for key, entry in value.items()}
    is_large = isinstance(value, float) and 1 < value < 2**53
    return whole_if_possible(value) if is_large else value


def run(argv: Sequence[str]) -> LightningCLI:
    warnings.filterwarnings("ignore", "LightningCLI's args parameter|.*does not have many workers")
    warnings.filterwarnings("ignore", ".*LeafSpec")
    warnings.filterwarnings("ignore", "GPU available but not used")  # it is MPS, or was declined
    arguments = _inline_configs(argv)
    is_property = any(re.search(r"(^|[.=\"])PropertyFit($|\")", word) for word in arguments)
    return _Command(
        PropertyFit if is_property else Forecast,
        StructureData if is_property else TrajectoryData,
        subclass_mode_model=True,
        args=arguments,
        seed_everything_default=0,
        auto_configure_optimizers=False,
        save_config_callback=_SaveConfig,
        save_config_kwargs={"save_to_log_dir": False},
        trainer_defaults={
            "logger": _CSV_LOGGER,
            "log_every_n_steps": 1,
            "callbacks": [] if is_property else [PredictionWriter()],
        },
        parser_kwargs={
            "prog": "evoxels-nn",
            **{name: {"description": text} for name, text in _DESCRIPTIONS.items()},
        },
    )


def _show_grid(command: Any) -> None:
    shape, grid = command.datamodule.first_grid
    spacing = getattr(command.model.equation(), "spacing", None) or grid.spacing or 1.0
    lines = describe_grid(shape, per_axis(spacing, len(shape)), grid.unit)
    name = command.datamodule.time_name
    images.show(lines if name == "time" else lines | {"time": name})


def _show_errors(fit: CoefficientFit, trainer: Trainer, refits: int) -> None:
    has_numbers = fit.has_named_unknowns()
    try:
        found = fit.estimate(quick=not has_numbers)
    except FAILURES as error:
        return fit.warn(f"There are no error bars, since a nudged prediction failed: {error}")
    if found is None or not trainer.is_global_zero:
        return
    if draws_frames(trainer, fit):
        publish(trainer, "fit", found.plot())
    if has_numbers:
        print(f"\n{found}\n")
        write_csv(results_folder(trainer) / "uncertainty.csv", found.rows())
    for doubt in found.doubts:
        fit.warn(doubt)
    if refits:
        epochs = max(trainer.current_epoch, 1)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", re.escape(" ".join(found.doubts)) + "$")
            print(f"{fit.check_uncertainty(draws=refits, epochs=epochs)}\n")


def main(argv: Sequence[str]) -> int:
    command = run(argv)
    trainer: Any = command.trainer
    if trainer.is_global_zero:
        if isinstance(command.model, Forecast):
            _show_grid(command)
        for name, value in getattr(command.model, "learned", dict)().items():
            print(f"{name} = {value.tolist() if value.numel() < 20 else tuple(value.shape)}")
    is_of_first_replica = trainer.global_rank < getattr(command.datamodule, "split", 1)
    if argv[0] == "fit" and isinstance(command.model, CoefficientFit) and is_of_first_replica:
        _show_errors(command.model, trainer, command.config["fit"].refits)
    if trainer.is_global_zero:
        if argv[0] == "fit" and trainer.checkpoint_callback:
            print(f"The checkpoint is {trainer.checkpoint_callback.last_model_path}.")
        print(f"The results are in {results_folder(trainer)}.")
    return 0
