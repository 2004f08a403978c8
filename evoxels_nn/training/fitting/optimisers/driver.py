"""Drives an optimiser through Lightning, with a loss that allows for the noise as it shows."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, cast

import torch
from torch import Tensor

from evoxels_nn.backend.compile.compilation import planned
from evoxels_nn.training import skipping
from evoxels_nn.training.batches.windows import Batch
from evoxels_nn.training.fitting.noise import Noise
from evoxels_nn.training.fitting.noise_level import NoiseLevel, Total, differ
from evoxels_nn.training.fitting.optimisers import line_search
from evoxels_nn.training.fitting.optimisers.marquardt import LevenbergMarquardt
from evoxels_nn.training.fitting.problem import InverseProblem
from evoxels_nn.training.fitting.shooting import (
    Shooting,
)
from evoxels_nn.training.forecast import Forecast
from evoxels_nn.training.task import adam_with_cosine_decay, trainable

_ADAMS_FIRST_STEPS = 100  # in a run without an end


class Optimising(Forecast):
    """The steps of training. A subclass supplies the model and its unknowns."""

    first_loss: Tensor

    def __init__(self, optimizer: str, learning_rate: float, noise_level: NoiseLevel) -> None:
        super().__init__()
        self.optimizer_name = optimizer
        self.learning_rate = learning_rate
        self.noise_level = noise_level
        self.automatic_optimization = optimizer != "lm"
        self._noise: Noise | None = None  # that the loss now allows for
        self._batch: Batch = {}  # on which the optimiser works
        self._search = line_search.LineSearch()
        self._least_loss = torch.zeros(())
        self.register_buffer("first_loss", torch.zeros(()))

    def shooting(self) -> Shooting:
        raise NotImplementedError

    def residuals(self, batch: Batch) -> Tensor:
        raise NotImplementedError

    def _problem(self, batches: Sequence[Batch] = ()) -> InverseProblem:
        raise NotImplementedError

    def _logarithms(self) -> Tensor:
        """The unknowns in which a line search must not go far."""
        raise NotImplementedError

    def _iterations(self) -> int:
        """Of L-BFGS, per batch."""
        raise NotImplementedError

    def configure_optimizers(self) -> Any:
        if self.optimizer_name == "adam":
            return adam_with_cosine_decay(self, self.learning_rate, eps=1e-12)
        if self.optimizer_name == "lm":
            return LevenbergMarquardt(trainable(self))
        return line_search.LBFGS(trainable(self), self._iterations(), self._searches_again)

    def on_fit_start(self) -> None:
        super().on_fit_start()
        self._noise = None
        if self.optimizer_name == "lm":  # it may have settled in a tuner's trial, which is undone
            self.trainer.should_stop = False

    def _loss(self, batch: Batch) -> Tensor:
        model, noise = self.shooting(), self._noise
        batches = [batch, *(noise.probed(model, batch) if noise else ())]
        if self.on_failure == "raise":
            passes = [self.residuals(each) for each in batches]
        else:
            errors, batch = self.skipping_failures(partial(self._errors, batches), batch, "train")
            passes = [part.flatten() for part in errors.chunk(len(batches), 1)]
        if noise is None:
            return model.loss_of(passes[0], batch)
        return noise.loss_of(model, passes, batch)

    def _errors(self, batches: list[Batch], batch: Batch) -> Tensor:
        """With the options of `batch`, and a row per window that holds one pass after another."""
        passes = [self.residuals(each | batch) for each in batches]
        return torch.cat([part.view_as(batch["frames"][:, 1:]) for part in passes], 1)

    def _revise_noise(self, problem: InverseProblem, total: Total) -> bool:
        """Take the noise as it now shows, and say whether that changes the loss."""
        before = self._noise
        with self.evaluating():
            self._noise = problem.noise = self.noise_level.allowed_for(problem, total)
        if self._noise is not None and self.optimizer_name == "adam":  # or it would learn a probe
            self._noise = replace(self._noise, seed=self.global_step)
        return differ(before, self._noise)

    def _searches_again(self) -> bool:
        """The first search ignores noise, which only shows once the misfit is small."""
        if self.global_step:
            return False
        self._search = line_search.LineSearch()
        has_changed = self._revise_noise(self._problem([self._batch]), self.over_slabs)
        return self.trainer.strategy.reduce_boolean_decision(has_changed, all=False)

    def _has_come_near(self) -> bool:
        """Whether L-BFGS or Adam is past the steps in which misfit would pass for noise."""
        if self.optimizer_name != "adam":
            return self.optimizer_name == "lbfgs" and self.global_step > 0
        steps = self.trainer.estimated_stepping_batches
        return self.global_step >= (steps / 3 if 0 < steps < math.inf else _ADAMS_FIRST_STEPS)

    @torch.no_grad()
    def on_train_batch_start(self, batch: Batch, index: int) -> None:
        self._search = line_search.LineSearch()
        self._batch = batch
        if not self._has_come_near():
            return
        with skipping.expecting_failures() if self.on_failure == "skip" else nullcontext():
            if self.on_failure == "skip":
                batch = batch | {"on_failure": "nan"}
                _, batch, _ = skipping.without_failures(self._errors([batch], batch), batch)
            self._revise_noise(self._problem([batch]), self.over_slabs)

    def on_train_end(self) -> None:
        self._batch = {}
        super().on_train_end()

    def training_step(self, batch: Batch, index: int) -> Tensor:
        if self.optimizer_name == "lm":
            if index == 0:
                self._least_loss = self._marquardt_step(batch)
            return self._least_loss
        searching, search = self.optimizer_name == "lbfgs", self._search
        calls = (batch["times"].shape[1] - 1) * (self._iterations() if searching else 1)
        with self.whole_run(calls):
            loss = search.evaluate(partial(self._loss, batch), self._logarithms())
        shared = self.trainer.strategy.reduce(loss.detach().clone())
        if search.best is None:
            self.check_loss(shared, batch)
            self.log("train/loss", shared, prog_bar=True, batch_size=len(batch["times"]))
            self.first_loss.copy_(torch.where(self.first_loss > 0, self.first_loss, shared.abs()))
        if not searching:
            return loss
        loss = search.judged(loss, shared, self._logarithms(), trainable(self))
        return line_search.rescaled(loss, self.first_loss)

    def _over_ranks(self, part: Tensor) -> Tensor:
        return self.trainer.strategy.reduce(part.clone(), reduce_op="sum")  # which works in place

    def _marquardt_step(self, first: Batch) -> Tensor:
        """One step takes all batches of the epoch, so that the result is the best for all."""
        trainer, count = self.trainer, self.trainer.num_training_batches
        loader: Any = islice(trainer.train_dataloader, None if math.isinf(count) else int(count))  # type: ignore[arg-type]
        problem = self._problem([first] if count == 1 else list(self.on_device(loader)))
        passes = 5 * (len(problem.unknowns.few) + 1) * len(problem.observations)
        optimizer = cast(LevenbergMarquardt, trainer.optimizers[0])
        revise = partial(self._revise_noise, problem, self._over_ranks)
        with planned(passes * first["times"].shape[1]), self.evaluating():
            if self.global_step:  # as in `_searches_again`
                revise()
            optimizer.start(problem, self._over_ranks, revise)
            self.check_loss(optimizer.loss, first)
            self.optimizers().step()  # type: ignore[union-attr]
        trainer.should_stop |= optimizer.has_settled
        self.log("train/loss", optimizer.loss.float(), prog_bar=True, batch_size=1)
        return optimizer.loss.detach()
