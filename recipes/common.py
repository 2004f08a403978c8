"""Runs the configs as the command line does, for the recipes to look at the results."""

from pathlib import Path

from evoxels_nn.cli import main
from evoxels_nn.cli.commands import train

CONFIGS = Path(__file__).parents[1] / "configs"


def make_data(name, out, extra=()):
    path = Path(out) / "data" / f"{name}.h5"
    if not path.exists():
        arguments = [
            "generate",
            "--config",
            str(CONFIGS / "data" / f"{name}.yaml"),
            "--out",
            str(path),
        ]
        if main([*arguments, *extra]):
            raise RuntimeError(f"Could not generate {path}.")
    return path


def fit_and_test(name, data, out, extra=()):
    """The finished LightningCLI, and the metrics on the held-out trajectories."""
    arguments = ["fit", "--config", str(CONFIGS / f"{name}.yaml"), f"--data.source={data}"]
    logging = [f"--trainer.logger.save_dir={out}", f"--trainer.logger.name={name}"]
    run = train.run([*arguments, *logging, *extra])
    (metrics,) = run.trainer.test(run.model, run.datamodule, verbose=False)
    return run, {key[5:]: value for key, value in metrics.items() if key.startswith("test/")}


def rms(x):
    return float(x.detach().square().mean().sqrt())


def report(name, figures):
    print(
        f"\n{name}:",
        ", ".join(f"{key} = {value:.4g}" for key, value in figures.items()),
        flush=True,
    )
    return figures
