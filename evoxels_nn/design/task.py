"""The design loop."""

import copy
import math
import warnings
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from evoxels_nn.backend.compile.compilation import planned
from evoxels_nn.design.feasibility import as_fraction_ranges
from evoxels_nn.design.generators import warn_if_untrained
from evoxels_nn.design.objectives import Match, Objective
from evoxels_nn.design.parametrisation import Parametrisation, Wish, one_hot
from evoxels_nn.design.result import Result, Row
from evoxels_nn.inputs import as_count, remembers_arguments, stream_seed
from evoxels_nn.properties import VolumeFraction
from evoxels_nn.properties.flow.layers import NARROW
from evoxels_nn.training.batches.loaders import HostLoader
from evoxels_nn.training.task import Task, adam_with_cosine_decay
from evoxels_nn.training.trainer import run_resumable

_PER_EPOCH = 10  # iterations between checkpoints
_CLOSE_ENOUGH = 0.25  # of every tolerance: stop, unless something is to be minimised or maximised
_NEAR, _PATIENCE, _MOST_HALVINGS = 3.0, 3, 3  # in tolerances, in iterations, and of the step
_TEST_BATCHES = 16


class Design(Task):
    """Optimises a `parametrisation` against `objectives`, at a given volume fraction.

    Each property is measured on the segmented structure, and only its gradient is taken from the
    soft one. So grey voxels cannot meet a target. The best segmented structure is kept.

    Args:
        parametrisation: `Voxels`, `Process`, `Generator`, `Latent` or `Realistic`.
        objectives: `Match`, `Minimise`, `Maximise`, `Bound` and `Resemble`.
        fraction: of label 1; a list for labels 1 and 2; for a `Generator`, a range `[low, high]`.
            By default a scan keeps its own.
        iterations: the most to run, rounded up to tens.
        learning_rate: Adam's at the start; by default the parametrisation's own.
        seed: for a generator's latents and targets.

    >>> from evoxels_nn.design import Design, Match, Voxels
    >>> design = Design(Voxels((32, 32)), [Match(enn.Tortuosity(axis=0), 1.5)], fraction=0.6)
    >>> design.run().met
    True
    """

    urgency: Tensor  # a factor on each objective's weight
    _own_settings = ("ranges", "seed")

    @remembers_arguments
    def __init__(
        self,
        parametrisation: Parametrisation,
        objectives: Sequence[Objective],
        fraction: float | Sequence[float] | None = None,
        iterations: int = 200,
        learning_rate: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        fraction = parametrisation.own_fractions() if fraction is None else fraction
        if fraction is None or not objectives:
            raise ValueError("A design needs a fraction and at least one objective.")
        self.parametrisation, self.seed = parametrisation, seed
        phases = parametrisation.phases
        self.ranges = as_fraction_ranges(fraction, phases, parametrisation.conditional)
        if not parametrisation.holds_fractions:
            objectives = [*objectives, Match(VolumeFraction(), self.ranges[0][0], name="fraction")]
        self.objectives: Any = nn.ModuleList(objectives)
        for objective in objectives:
            if objective.between and not parametrisation.conditional:
                raise ValueError(
                    f"{objective.name}: only a Generator takes between=. Give target=."
                )
            for fractions in product(*self.ranges):
                objective.check([1 - sum(fractions), *fractions])
        self.epochs = math.ceil(as_count("iterations", iterations) / _PER_EPOCH)
        self.learning_rate = learning_rate or parametrisation.learning_rate
        self.register_buffer("urgency", torch.ones(len(objectives)))
        self.history: list[dict[str, float]] = []
        self.best: dict[str, Any] = {"rank": (math.inf, math.inf), "worst": math.inf}

    def run(
        self,
        folder: str | Path | None = None,
        resume: bool = False,
        device: str = "cpu",
        progress: bool = False,
    ) -> Result:
        """Optimise, with a checkpoint in `folder` from which `resume` continues."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", NARROW)  # it matters for the result alone
            run_resumable(self, self.epochs, folder, resume, device, progress)
        return self.result()

    def _wish(self, count: int, progress: float, stream: int) -> Wish:
        random = torch.Generator().manual_seed(stream_seed(self.seed, stream))
        spans = self.ranges + [o.between for o in self.objectives if o.between]
        low, high = torch.tensor(spans, device="cpu").T
        shares = torch.rand(count, len(spans), generator=random, device="cpu")
        drawn = (low + (high - low) * shares).to(self.device)
        return Wish(drawn[:, : len(self.ranges)], drawn[:, len(self.ranges) :], progress, random)

    def _targets(self, wish: Wish) -> list[Tensor | None]:
        columns = iter(wish.targets.T)
        return [next(columns) if o.between else None for o in self.objectives]

    @torch.no_grad()
    def _measure(self, labels: Tensor) -> list[Tensor]:
        phases = one_hot(labels[:, 0], self.parametrisation.phases)
        return [objective.measure(phases) for objective in self.objectives]

    def training_step(self, batch: Any, index: int) -> Tensor:
        total = self.epochs * _PER_EPOCH
        stream = _TEST_BATCHES + self.global_step * self.trainer.world_size + self.global_rank
        wish = self._wish(self.parametrisation.batch_size, min(self.global_step / total, 1), stream)
        with planned(total):
            soft, labels = structure = self.parametrisation(wish)
            self.refuse_non_finite(soft, "so is the structure. Lower the learning rate.")
            hard, targets = one_hot(labels[:, 0], self.parametrisation.phases), self._targets(wish)
            demands = zip(self.objectives, targets, strict=True)
            both = [objective.measure_both(hard, soft, target) for objective, target in demands]
            measured, smooth = zip(*both, strict=True)
        terms = zip(self.objectives, measured, smooth, targets, strict=True)
        losses = [o.weight * o.guided_loss(*arguments).mean() for o, *arguments in terms]
        loss = (self.urgency.clone() * torch.stack(losses)).sum()
        if (penalty := self.parametrisation.penalty(structure)) is not None:
            loss = loss + penalty
        self.refuse_non_finite(loss, "an objective's layer gave NaN or infinity.")
        self._record(labels, measured, targets, loss.item(), bool(penalty))
        return loss

    def _record(
        self,
        labels: Tensor,
        measured: Sequence[Tensor],
        targets: list[Tensor | None],
        loss: float,
        is_penalised: bool,
    ) -> None:
        row, worst, true_loss = {"iteration": self.global_step, "loss": loss}, 0.0, 0.0
        for number, (objective, value, target) in enumerate(
            zip(self.objectives, measured, targets, strict=True)
        ):
            name = objective.name if objective.name not in row else f"{objective.name} {number}"
            row[name] = (value.diagonal(0, 1, 2) if value.ndim == 3 else value).mean().item()
            true_loss += objective.weight * _or_huge(objective.loss(value, target).mean())
            if objective.tolerance is not None:
                miss = _or_huge(objective.miss(value, target).max()) / objective.tolerance
                worst = max(worst, miss)
                if is_penalised or not self._only_demands():  # outweigh the rest, if need be
                    self.urgency[number].mul_(1.2 if miss > 0.7 else 0.9).clamp_(1, 100)
        self.history.append(row | self.parametrisation.summary())
        self.log("loss", loss, prog_bar=True, batch_size=1)
        # Whatever meets every demand ranks by its loss, ahead of all that do not.
        rank = (max(worst, 1.0), true_loss)
        if not self.parametrisation.conditional and rank < self.best["rank"]:
            state = copy.deepcopy(self.parametrisation.state_dict())
            self.best |= {
                "waited": 0,
                "rank": rank,
                "worst": worst,
                "labels": labels.byte().cpu(),
                "state": state,
            }

    def _only_demands(self) -> bool:
        return all(objective.tolerance is not None for objective in self.objectives)

    def on_train_epoch_start(self) -> None:
        for objective in self.objectives:
            objective.forget()  # as a resumed run would have

    def on_train_batch_end(self, outputs: Any, batch: Any, index: int) -> None:
        self.parametrisation.constrain()
        if self._only_demands() and self.best["worst"] <= _NEAR:
            self._damp()

    def _damp(self) -> None:
        """Near the targets, a run that no longer gains is overshooting them."""
        best = self.best
        best["waited"] = best.get("waited", 0) + 1
        if best["waited"] > _PATIENCE and best.setdefault("halvings", 0) < _MOST_HALVINGS:
            best["waited"], best["halvings"] = 0, best["halvings"] + 1
            self.trainer.optimizers[0].param_groups[0]["lr"] /= 2

    def on_train_batch_start(self, batch: Any, index: int) -> int | None:
        if self._only_demands() and self.best["worst"] <= _CLOSE_ENOUGH:
            self.trainer.should_stop = True
            return -1
        return None

    def train_dataloader(self) -> DataLoader[int]:
        return HostLoader(range(_PER_EPOCH), batch_size=None)  # type: ignore[arg-type]

    def configure_optimizers(self) -> Any:
        # A voxel's gradient shrinks with the volume, far below Adam's usual epsilon.
        return adam_with_cosine_decay(self, self.learning_rate, eps=1e-12, betas=(0.7, 0.99))

    def _adjustable(self, stored: Any) -> list[str]:
        return ["parametrisation.step"]  # a smaller dt is the remedy if a process blows up

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["design"] = {"history": self.history, "best": self.best}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.history, self.best = checkpoint["design"]["history"], checkpoint["design"]["best"]

    @torch.no_grad()
    def sample(
        self,
        fraction: float,
        targets: Sequence[float] = (),
        count: int = 1,
        latent_shape: Sequence[int] | None = None,
        seed: int = 0,
    ) -> Tensor:
        """Labels `(count, 1, *space)` from a trained `Generator`, larger for a larger latent."""
        if not self.parametrisation.conditional:
            raise TypeError("Only a Generator can be sampled. Use result().labels.")
        as_fraction_ranges(fraction, 2, False)
        ranged = [(o.name, o.between) for o in self.objectives if o.between]
        warn_if_untrained([fraction, *targets], [("fraction", self.ranges[0]), *ranged])
        with self.on_working_device():
            wanted = torch.tensor([fraction, *targets], device=self.device).expand(count, -1)
            wish = Wish(wanted[:, :1], wanted[:, 1:], 1.0, torch.Generator().manual_seed(seed))
            labels = self.parametrisation(wish, latent_shape).labels
        return labels.to(self.device)

    def result(self) -> Result:
        """Measure the best structure afresh, or a generator on targets that it never trained on."""
        with self.on_working_device(), torch.no_grad():
            return self._result()

    def _result(self) -> Result:
        model = self.parametrisation
        if model.conditional:
            wishes = [self._wish(model.batch_size, 1.0, stream) for stream in range(_TEST_BATCHES)]
            samples = [model(wish).labels for wish in wishes]
        elif "labels" in self.best:
            model.load_state_dict(self.best["state"])
            wishes, samples = [self._wish(1, 1.0, 0)], [self.best["labels"].long().to(self.device)]
        else:
            raise RuntimeError("There is no design yet. Call run() first.")
        measured, targets = [self._measure(s) for s in samples], [self._targets(w) for w in wishes]
        rows = []
        for number, objective in enumerate(self.objectives):
            first, wanted = measured[0][number][0], targets[0][number]
            error, met = None, bool(first.isfinite().all())
            if objective.tolerance is not None:
                pairs = zip(measured, targets, strict=True)
                misses = [objective.miss(m[number], t[number]) for m, t in pairs]
                error = torch.cat(misses).median().item()
                met = error <= objective.tolerance
            demand = objective.demand() if wanted is None else f"{wanted[0]:.5g}"
            rows.append(Row(objective.name, demand, first.flatten().tolist(), error, met))
        labels = samples[0][:1]
        phases = [o.phase(model.phases, model.labels) for o in self.objectives]
        names = model.labels or range(model.phases)
        for label, wanted in enumerate(wishes[0].fractions[0] if model.holds_fractions else (), 1):
            share, goal = (labels == label).double().mean().item(), float(wanted)
            met = abs(share - goal) <= 0.005
            phases.append(f"label {names[label]}")
            name = f"fraction of label {names[label]}"
            rows.append(Row(name, f"{goal:.5g}", [share], abs(share / goal - 1), met))
        named = torch.tensor(names, device="cpu")[labels.cpu()]
        return Result(named, rows, self.history, model.summary(), phases)


def _or_huge(value: Tensor) -> float:
    return value.nan_to_num(1e30, 1e30).item()
