"""Saves the first gradients of a checkpointed fit, from one process and from two on loopback.

They also fit by Levenberg–Marquardt, and train a hybrid on a family of dt in which one window blows
up. The two then train a reconstruction, through its correction.
"""

import os
import sys

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.loggers import WandbLogger

import evoxels_nn as enn
from evoxels_nn.design import Reconstruction
from evoxels_nn.steppers import rollout
from evoxels_nn.training import CoefficientFit, SurrogateFit, TrajectoryData


class SaveGradients(Callback):
    def on_before_optimizer_step(self, trainer, module, optimizer):
        gradients = {name: p.grad for name, p in module.named_parameters()}
        torch.save(gradients, f"{sys.argv[1]}/{trainer.world_size}-{trainer.global_rank}.pt")


def trainer_on(devices, **options):
    options |= {"logger": False, "enable_checkpointing": False, "accelerator": "cpu"}
    return Trainer(devices=devices, strategy="ddp" if devices > 1 else "auto", **options)


def train_hybrid(devices):
    torch.manual_seed(0)
    frames, dt = 0.3 * torch.rand(4, 4, 1, 6), torch.tensor([0.05, 0.1, 0.15, 0.2])
    frames[1] += 1e9
    solver = enn.IMEX(enn.ReactionDiffusion(source=lambda u: u**3), 0.1)
    step = enn.networks.HybridStep(solver, torch.nn.Conv1d(3, 1, 1), ["dt"], scale=0.1)
    options = {"optimizer": torch.optim.SGD, "loss": torch.nn.L1Loss(), "on_failure": "skip"}
    fit = SurrogateFit(step, 0.1, curriculum=[2, 4], pushforward=1, **options)
    times = dt[:, None] * torch.arange(4)
    data = TrajectoryData(
        frames, times=times, window=4, batch_size=4 // devices, validation=0, test=0
    )
    trainer = trainer_on(
        devices,
        max_epochs=4,
    )
    trainer.fit(fit, data)
    found = fit.state_dict(), trainer.callback_metrics["train/skipped"]
    torch.save(found, f"{sys.argv[1]}/hybrid-{devices}-{fit.global_rank}.pt")


if __name__ == "__main__":
    os.environ.update(MASTER_ADDR="127.0.0.1", GLOO_SOCKET_IFNAME="lo")
    os.environ.update({f"WANDB_{kind}_DIR": sys.argv[1] for kind in ("CONFIG", "CACHE", "DATA")})
    rollout.CHECKPOINT_ABOVE_BYTES = 0
    for devices in (2,) if "LOCAL_RANK" in os.environ else (1, 2):
        torch.manual_seed(0)
        frames = 0.4 + 0.2 * torch.rand(4, 2, 1, 8, 8)
        pde = enn.CahnHilliard(free_energy=enn.laws.DoubleWell(), mobility=enn.laws.Legendre([0.2]))
        fit = CoefficientFit(enn.IMEX(pde, 0.1, False), ["diffusivity"], optimizer="adam")
        trainer_on(
            devices,
            max_steps=1,
            callbacks=[SaveGradients()],
        ).fit(fit, TrajectoryData(frames, batch_size=4 // devices, validation=0, test=0))
        truth = enn.IMEX(enn.ReactionDiffusion(0.7), 1.0)
        frames = torch.stack([frames[:, 0], truth(frames[:, 0]) + 0.03 * frames[:, 1]], 1)
        fit = CoefficientFit(
            enn.IMEX(enn.ReactionDiffusion(), 1.0), ["diffusivity"], optimizer="lm"
        )
        trainer_on(
            devices,
            max_epochs=2,
        ).fit(fit, TrajectoryData(frames, batch_size=1, validation=0, test=0))
        torch.save(fit.step.pde.diffusivity, f"{sys.argv[1]}/lm-{devices}-{fit.global_rank}.pt")
        train_hybrid(devices)
    model = Reconstruction(
        enn.synthetic.gaussian_field((24, 24), length=1.0), batch_size=1, width=2
    )
    Trainer(
        accelerator="cpu",
        devices=2,
        strategy="ddp",
        max_steps=125,
        logger=WandbLogger(save_dir=sys.argv[1], offline=True),
        enable_checkpointing=False,
    ).fit(model)
    torch.save(model.state_dict(), f"{sys.argv[1]}/reconstruction-{model.global_rank}.pt")
