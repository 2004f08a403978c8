"""Evolve a structure with a compiled Cahn–Hilliard layer, and learn its diffusivity back.

The fit sees only noisy frames of the run. DIR gets demo.png and the frames, as frames.h5.

examples:
  evoxels-nn demo --out DIR
  evoxels-nn demo scan.tif --phase 0 --out DIR
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend.compile.compilation import Compiled, compiles_on_cpu
from evoxels_nn.cli import images, values
from evoxels_nn.cli.outputs import add_figure_option, add_output_options, claim, with_figures
from evoxels_nn.cli.parser import Parser
from evoxels_nn.cli.terminal import shows_progress
from evoxels_nn.equations import CahnHilliard
from evoxels_nn.fields import VoxelFields, plots, synthetic
from evoxels_nn.fields.held import HeldFields
from evoxels_nn.steppers import IMEX, Rollout

TRUE_DIFFUSIVITY, FIRST_GUESS, NOISE = 1.0, 0.3, 0.01
STEPS, EVERY, LONGEST_SIDE = 60, 15, 64


def main(argv: Sequence[str]) -> int:
    parser = Parser("demo", __doc__)
    parser.add_argument(
        "image", nargs="?", type=values.path, help="a segmented image; by default one is generated"
    )
    images.add_phase_options(parser)
    add_output_options(parser)
    add_figure_option(parser)
    images.add_image_options(parser)
    options = parser.read(argv, ["out"])
    out = Path(options.out)
    claim([*with_figures(out / "demo.png", options), out / "frames.h5"], options)
    u = _start(options)
    compiled: Compiled = True if u.is_cuda or compiles_on_cpu() else "auto"
    how = "compiled (the first run waits for the compiler)" if compiled is True else "eagerly"
    print(f"Evolving {' × '.join(map(str, u.shape[2:]))} voxels, {how}.")
    step = IMEX(CahnHilliard(diffusivity=TRUE_DIFFUSIVITY, bc="neumann"), 1.0, compiled)
    with torch.no_grad():
        frames = Rollout(step, STEPS, every=EVERY, startup=6, progress=shows_progress())(u).cpu()
    random = torch.Generator().manual_seed(0)
    frames += NOISE * torch.randn(frames.shape, generator=random, device="cpu")
    times = list(map(float, range(EVERY, STEPS + 1, EVERY)))
    print(f"Learning the diffusivity from {len(times)} frames with {NOISE:.0%} noise.")
    guesses = _learn(frames, times, compiled, options.device)
    VoxelFields({"u": frames}, shape=u.shape[2:], times=times).save(out / "frames.h5")
    _draw(u, frames[:, -1], guesses, with_figures(out / "demo.png", options))
    print(f"true diffusivity     {TRUE_DIFFUSIVITY:.4f}")
    print(f"learned diffusivity  {guesses[-1]:.4f} ({guesses[-1] / TRUE_DIFFUSIVITY - 1:+.2%})")
    print(f"The picture is {out / 'demo.png'}.")
    return 0


def _start(options: argparse.Namespace) -> Tensor:
    if (options.image is not None) != bool(images.choice_of(options)):
        raise ValueError("Give an IMAGE and its --phase LABEL, or neither; info lists the labels.")
    if options.image is None:
        fields = HeldFields.whole(synthetic.gaussian_field((48, 48, 48), 0.45, 2.0))
        options.phase = [1]
    else:
        fields = images.load_image(options.image, options)
    choice = images.choice_of(options)
    u = choice.tensor(fields, options.device)
    images.show(choice.describe(fields))
    side = LONGEST_SIDE if u.ndim == 5 else 8 * LONGEST_SIDE
    if max(u.shape[2:]) > side:
        print(f"To keep the demo short, it takes the first {side} voxels of each axis.")
        u = u[(slice(side),) * u.ndim]
    if u.min() == u.max():
        raise ValueError(
            "The image holds one phase only, so nothing evolves. Choose another --crop."
        )
    return u


def _learn(frames: Tensor, times: list[float], compiled: Compiled, device: str) -> list[float]:
    from lightning.pytorch.callbacks import LambdaCallback

    from evoxels_nn.training import CoefficientFit, TrajectoryData
    from evoxels_nn.training.trainer import plain_trainer, quiet_lightning

    step = IMEX(CahnHilliard(diffusivity=FIRST_GUESS, bc="neumann"), 1.0, compiled)
    fit, guesses = CoefficientFit(step, learn=["diffusivity"]), []

    def note(*_: Any) -> None:
        guesses.append(fit.learned()["diffusivity"].item())

    with quiet_lightning():
        watch = LambdaCallback(on_before_backward=note, on_train_end=note)
        plain_trainer(2, device, True, watch).fit(fit, TrajectoryData(frames, times=times))
    return guesses


def _draw(start: Tensor, end: Tensor, guesses: list[float], paths: list[Path]) -> None:
    figure = plots.new_figure(11.5, 3.3)
    first, last, fit = figure.subplots(1, 3)
    for ax, u, title in ((first, start, "the image"), (last, end, f"observed at t = {STEPS}")):
        plots.section(u, limits=(0, 1), ax=ax, label="phase field φ")
        ax.set_title(title)
    fit.axhline(TRUE_DIFFUSIVITY, color="grey", linestyle="--", label="true")
    fit.plot(guesses, "o-", label="learned")
    fit.set(xlabel="pass through the solver", ylabel="diffusivity", title="the fit", ylim=(0, None))
    fit.legend()
    for path in paths:
        plots.save(figure, path)
