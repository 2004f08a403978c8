"""A user's own optimiser and schedule, as Lightning takes them."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from evoxels_nn.training.task import Task, trainable, with_cosine_decay

MakeOptimizer = Callable[[Iterable], Optimizer]
MakeSchedule = Callable[[Optimizer], LRScheduler]


def check_makers(optimizer: Any, schedule: Any) -> None:
    examples = {
        "optimizer": (optimizer, "lambda parameters: torch.optim.AdamW(parameters, 1e-3)"),
        "schedule": (schedule, "lambda optimizer: torch.optim.lr_scheduler.StepLR(optimizer, 100)"),
    }
    for name, (given, example) in examples.items():
        if given is not None and (not callable(given) or isinstance(given, torch.nn.Module)):
            raise TypeError(f"{name} is {given!r:.40}. Give a function that makes it: {example}.")


def configure(
    task: Task, make: MakeOptimizer | None, schedule: MakeSchedule | None, learning_rate: float
) -> Any:
    parameters = trainable(task)
    optimizer: Any
    if make is None:
        optimizer = torch.optim.Adam(parameters, learning_rate, betas=(0.9, 0.99))
    else:
        optimizer = (
            make(parameters, lr=learning_rate) if isinstance(make, type) else make(parameters)
        )
    if schedule is None:
        return with_cosine_decay(task, optimizer, min(g["lr"] for g in optimizer.param_groups))
    scheduler = schedule(optimizer)
    when = (
        {"monitor": "val/loss"}
        if isinstance(scheduler, ReduceLROnPlateau)
        else {"interval": "step"}
    )
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, **when}}
