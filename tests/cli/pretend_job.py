"""Runs every command on the pretend GPU of ../shared/gpuless, which refuses mixed devices."""

from pathlib import Path

import pretend_cuda
import pytest
import torch

import evoxels_nn as enn
from evoxels_nn.cli import COMMANDS, demo, main

CONFIGS = Path(__file__).parents[2] / "configs"
TRAINING = (
    f"--config {CONFIGS}/cahn_hilliard.yaml --data.source data.h5 --data.window 2 --data.horizon 2 "
    "--trainer.max_epochs 1 --trainer.limit_train_batches 1 --checkpoint.dirpath fitted"
)
LINES = {
    "demo": "scan.tif --phase 1 --out demo",
    "info": "scan.tif",
    "measure": "scan.tif --pores 1 --with stiffness permeability --report page",
    "simulate": "scan.tif --phase 1 --steps 1 --out simulated",
    "generate": f"--config {CONFIGS}/data/cahn_hilliard.yaml --shape 8 8 --trajectories 3 "
    "--frames 3 --warmup 0 --every 1 --out data.h5",
    "fit": TRAINING,
    "test": f"{TRAINING} --ckpt_path fitted/last.ckpt",
    "predict": f"{TRAINING} --ckpt_path fitted/last.ckpt",
    "configs": "",
    "design": "--shape 12 12 --fraction 0.6 --surface-area 0.2 --tolerance 10 --iterations 10 "
    "--young 0.1 --permeability 1 --out designed",
    "reconstruct": "slice.tif --shape 8 8 8 --steps 2 --phase 1 --tortuosity 2 --tolerance 10 "
    "--iterations 10 --out built",
}


def every_command_runs():
    enn.synthetic.gaussian_field((12, 12), 0.7, 1.5).save("scan.tif")
    enn.synthetic.gaussian_field((32, 32), 0.7, 1.0).save("slice.tif")
    demo.STEPS, demo.EVERY = 4, 1
    for command in COMMANDS:
        pretend_cuda.log.clear()
        assert main([command, *LINES[command].split(), "--device", "cuda"]) == 0, command
        assert command in ("info", "configs") or pretend_cuda.log["launch"] > 0, command


def masks_noise_and_grains_run():
    enn.VoxelFields(enn.synthetic.voronoi((24, 24), 3)["image"]).save("three.tif")
    for options in (
        "--phase 1 --mask 0 --contact-angle 60 --temperature 1e-4 --dt 0.02 --track triple-lines",
        "--phase 1 --equation intercalation",
        "--equation grain-growth",
    ):
        line = f"simulate three.tif {options} --steps 1 --out more --overwrite --device cuda"
        assert main(line.split()) == 0, options


def predictors_may_be_on_the_gpu():
    step, values = enn.IMEX(enn.ReactionDiffusion(), 1.0), enn.networks.PerPhase([1.0, 2.0])
    options = {"image": "scan.tif", "predictors": {"diffusivity": values.cuda()}, "device": "cuda"}
    enn.training.generate(
        "predicted.h5", step, (8, 8), trajectories=1, frames=2, every=1, **options
    )


def a_solve_copies_less_than_once_per_iteration():
    field = torch.rand(1, 1, 24, 24) ** 4
    on_gpu = field.cuda()
    pretend_cuda.log.clear()
    solution = enn.EffectiveDiffusivity().solve(on_gpu)
    copies = sum(pretend_cuda.log[kind] for kind in ("h2d", "d2h", "sync"))
    assert copies < solution.iterations.item() / 2
    expected = enn.EffectiveDiffusivity()(field).item()
    assert solution.effective.item() == pytest.approx(expected, rel=1e-4)


def a_warm_step_never_touches_the_host():
    pairs = torch.tensor([[0, 1.0], [1.0, 0]])
    for pde in (enn.CahnHilliard(bc="neumann"), enn.MultiPhaseField(2, gamma=pairs)):
        step, u = enn.IMEX(pde, 0.1).cuda(), torch.rand(1, pde.channels, 3, 1030).cuda()
        step(u)
        pretend_cuda.log.clear()
        step(u)
        assert set(pretend_cuda.log) == {"launch"}


if __name__ == "__main__":
    every_command_runs()
    masks_noise_and_grains_run()
    predictors_may_be_on_the_gpu()
    a_solve_copies_less_than_once_per_iteration()
    a_warm_step_never_touches_the_host()
