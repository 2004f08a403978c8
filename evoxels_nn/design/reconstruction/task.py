"""Trains the denoiser, and is the user's handle on the model."""

import copy
import dataclasses
import math
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from evoxels_nn.backend.devices import on_host
from evoxels_nn.design.parametrisation import as_shape, one_hot
from evoxels_nn.design.reconstruction import crops, likeness, noise
from evoxels_nn.design.reconstruction.sampler import TRUST, Sampler
from evoxels_nn.design.reconstruction.sections import Sections, Source
from evoxels_nn.fields import VoxelFields
from evoxels_nn.fields.atomic import atomic_path
from evoxels_nn.fields.formats.stored import check_version
from evoxels_nn.inputs import as_count, check_range, remembers_arguments, stream_seed
from evoxels_nn.networks.denoiser import Denoiser
from evoxels_nn.training import averaging
from evoxels_nn.training.batches.loaders import HostLoader
from evoxels_nn.training.task import Task
from evoxels_nn.training.trainer import run_resumable

FORMAT, VERSION = "evoxels-nn reconstruction model", 2  # version 1 has no leanings
_ROUND = 25  # steps between checkpoints, and between the samples that correct the model
_CORRECTING = 0.2  # the share of all steps
_CORRECTION_RATE = 0.05  # of the learning rate
_CROP, _REHEARSAL = 64, 48  # the sides of a crop, and of those samples
_LARGEST_GRADIENT = 0.5
_SETBACK = 0.1  # in mismatch, at which the correction returns to its best weights
_CHORDS_PER_TRUST, _MOST_CALIBRATION = 0.8, 0.12  # a slope of their logarithm, and a limit
_CHORDS_PER_LEANING, _MOST_LEANING = -0.6, 0.35  # likewise, for the chords along that axis
_SCATTER = 0.07  # of a sample's anisotropy, within which it is left as it is


class _Noisy(NamedTuple):
    inputs: tuple[Tensor, Tensor, Tensor]  # of the denoiser
    own: Tensor  # each pixel's logits without its surroundings
    phases: Tensor
    is_known: Tensor


class Reconstruction(Task):
    """Learns a material from 2D sections, and samples volumes whose sections look like them.

    A `Denoiser` learns to tell the labels of a section from a noisy copy, by cross-entropy. A
    sample starts as noise, and is denoised on the sections of all three axes at once. In the last
    fifth of the training, the model samples small volumes and corrects itself until their sections
    have the statistics of the real ones.

    Args:
        sections: one image for an isotropic material, or three with the sections normal to axes
            0, 1 and 2. Each is a file, an array or a `VoxelFields` with 2 to 5 labels, as
            `(rows, columns)` or `(sections, rows, columns)`.
        steps: of the training, in rounds of 25.
        batch_size: crops per step and process.
        width: of the `Denoiser`.
        learning_rate: Adam's at the start.
        seed: for the weights and the crops.

    >>> from evoxels_nn.design import Reconstruction
    >>> section = enn.synthetic.gaussian_field((32, 32), length=1.5)
    >>> Reconstruction(section, steps=5).run().sample((8, 12, 16)).shape
    (8, 12, 16)
    """

    trained: Tensor
    trust: Tensor
    leanings: Tensor
    least_mismatch: Tensor
    setbacks: Tensor
    _own_settings = ("seed", "batch_size")

    @remembers_arguments
    def __init__(
        self,
        sections: Source | Sequence[Source] | Sections,
        steps: int = 2500,
        batch_size: int = 8,
        width: int = 16,
        learning_rate: float = 4e-3,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_range("learning_rate", learning_rate, "positive")
        self.sections = sections if isinstance(sections, Sections) else Sections.read(sections)
        self.steps, self.batch_size = as_count("steps", steps), as_count("batch_size", batch_size)
        self.learning_rate, self.seed = learning_rate, seed
        with torch.random.fork_rng(devices=[]), on_host():
            torch.default_generator.manual_seed(seed)
            self.network = Denoiser(len(self.sections.labels), len(self.sections.stacks), width)
        self.network.to(torch.get_default_device())
        self.teacher = copy.deepcopy(self.network).requires_grad_(False)  # before the correction
        self.best = copy.deepcopy(self.teacher)  # during it
        self.register_buffer("least_mismatch", torch.tensor(math.inf))
        self.register_buffer("setbacks", torch.tensor(0))
        self.register_buffer("trained", torch.tensor(False))
        self.register_buffer("trust", torch.tensor(TRUST))
        self.register_buffer("leanings", torch.zeros(3))
        self.register_load_state_dict_pre_hook(_add_leanings)
        self._fractions = self.sections.fractions().float().view(-1, 1, 1)
        self._lowest, self._rehearsed = noise.lowest(self.sections), self.sections

    def run(
        self,
        folder: str | Path | None = None,
        resume: bool = False,
        device: str = "cpu",
        progress: bool = False,
    ) -> "Reconstruction":
        """Train, with a checkpoint in `folder` from which `resume` continues.

        For a logger or several processes, give the model to a `Trainer` of your own instead, with
        `max_steps` set.
        """
        run_resumable(self, math.ceil(self.steps / _ROUND), folder, resume, device, progress)
        return self.to(device)

    def _set_up(self, stage: str) -> None:
        if self._trainer is not None and (found := averaging.callbacks_of(self.trainer)):
            raise ValueError(
                "A Reconstruction corrects and calibrates its very weights, so their average would "
                f"not have the sections' statistics. Leave out {type(found[0]).__name__}."
            )

    def _schedule(self) -> tuple[int, int]:
        """The step at which the correction begins, and the last."""
        total = self.trainer.estimated_stepping_batches
        if not 0 < total < math.inf:
            raise ValueError("A Reconstruction plans its whole run. Give the Trainer max_steps.")
        rounds = int(_CORRECTING * total / _ROUND)
        return (int(total // _ROUND - rounds) * _ROUND if rounds else int(total)), int(total)

    def _stream(self, count: int) -> int:
        return stream_seed(self.seed, count * self.trainer.world_size + self.global_rank)

    def training_step(self, batch: Any, index: int) -> Tensor:
        self.trained.fill_(True)
        if self.global_step < self._schedule()[0]:
            self.log("loss", loss := self._cross_entropy(), prog_bar=True, batch_size=1)
        else:
            loss = self._statistic(self.sections) - self._statistic(self._rehearsed)
            self.log("mismatch", loss, batch_size=1)
        self.refuse_non_finite(loss, "lower the learning rate.")
        return loss

    def _noisy(self, sections: Sections, side: int, may_know: bool) -> "_Noisy":
        random = torch.Generator().manual_seed(self._stream(self.global_step))
        drawn = crops.batch(sections, self.batch_size, crops.size_for(self.sections, side), random)
        labels, is_known, quantile, kind = (x.to(self.device) for x in drawn)
        phases = one_hot(labels, len(self._fractions)).to(self.network.entry.weight)
        level = self._lowest * (noise.HIGHEST / self._lowest) ** quantile.to(phases)
        fractions, each = self._fractions.to(phases), level.view(-1, 1, 1, 1)
        evidence, is_known = noise.evidence(phases, each, random), is_known[:, None] & may_know
        features = noise.features(evidence, phases * is_known, each, fractions)
        return _Noisy((features, level, kind), evidence + fractions.log(), phases, is_known)

    def _cross_entropy(self) -> Tensor:
        inputs, own, phases, is_known = self._noisy(self.sections, _CROP, True)
        surprise = -(own + self.network(*inputs)).log_softmax(1) * phases
        return (surprise * ~is_known).sum(1).mean()

    def _statistic(self, sections: Sections) -> Tensor:
        """Its gradient is the mean of the network's features, weighted by the teacher's errors.

        That is equal for two sets of sections which are alike. Where it differs, a step on the
        difference makes the sampler favour what the real ones have more of.
        """
        inputs, own, phases, _ = self._noisy(sections, _REHEARSAL, False)
        errors = (own + self.teacher(*inputs)).softmax(1) - phases
        weight = (1 + 0.1 / inputs[1].view(-1, 1, 1, 1)) ** 0.25  # large features show only faintly
        return (weight * errors * self.network(*inputs)).sum(1).mean()

    def _rehearse(self) -> None:
        """Sample a volume to correct by. A correction can run away, and is then taken back."""
        seed = self._stream(-(self.global_step // _ROUND))
        made = self._sampled(_REHEARSAL, seed)
        own = self.trust.new_tensor(likeness.mismatch(made, self.sections))
        mismatch = self.trainer.strategy.reduce(own)
        if mismatch < self.least_mismatch:
            self.least_mismatch.copy_(mismatch)
            self.best.load_state_dict(self.network.state_dict())
        elif mismatch > self.least_mismatch + _SETBACK:
            self.setbacks += 1
            self.network.load_state_dict(self.best.state_dict())
            self.trainer.optimizers[0].state.clear()
            made = self._sampled(_REHEARSAL, seed)
        is_isotropic = self.sections.is_isotropic
        stacks = [torch.cat(made.stacks)] if is_isotropic else made.stacks
        self._rehearsed = dataclasses.replace(made, stacks=stacks)

    def _sampled(self, side: int, seed: int) -> Sections:
        shape = [max(crops.size_for(self.sections, side))] * 3
        kept = torch.full(shape, -1, dtype=torch.int8, device=self.device)
        return likeness.sections_of(self.sampler().sample(kept, True, seed), self.sections)

    def _calibrate(self) -> None:
        """More trust in the sections gives a coarser volume. Choose it to match their chords."""
        for trial in range(1, 7):  # ever smaller steps average out the samples' scatter
            made = self._sampled(_CROP, stream_seed(self.seed, -trial))
            shortfall = math.log(self.sections.typical_chord() / made.typical_chord())
            self.trust += shortfall / _CHORDS_PER_TRUST / trial
            self.trust.clamp_(TRUST - _MOST_CALIBRATION, TRUST + _MOST_CALIBRATION)
            self._lean(made, min(2 / trial, 1))
            if trial == 3 and not self.leanings.any():
                break

    def _lean(self, made: Sections, step: float) -> None:
        """More trust in one kind of section lengthens the chords within it, and not across it."""
        shortfalls = likeness.anisotropy(self.sections) - likeness.anisotropy(made)
        is_off = self.leanings.any() or shortfalls.abs().max() > _SCATTER
        if is_off and not self.sections.is_isotropic:
            self.leanings += step * shortfalls.to(self.leanings) / _CHORDS_PER_LEANING
            self.leanings *= _MOST_LEANING / self.leanings.abs().max().clamp(min=_MOST_LEANING)

    def on_train_batch_end(self, outputs: Any, batch: Any, index: int) -> None:
        switch, total = self._schedule()
        if switch < total == self.global_step:
            self._rehearse()
            self._calibrate()

    def on_train_batch_start(self, batch: Any, index: int) -> None:
        switch, total = self._schedule()
        step, optimizer = self.global_step, self.trainer.optimizers[0]
        if step == switch:
            self.teacher.load_state_dict(self.network.state_dict())
            optimizer.state.clear()
        if step < switch:
            share = 0.505 + 0.495 * math.cos(math.pi * step / switch)
        else:
            if step % _ROUND == 0 or self._rehearsed is self.sections:
                self._rehearse()
            share = _CORRECTION_RATE * (total - step) / (total - switch) / 3 ** int(self.setbacks)
        optimizer.param_groups[0]["lr"] = share * self.learning_rate

    def train_dataloader(self) -> DataLoader[int]:
        count = min(self.steps, _ROUND) * self.trainer.world_size
        return HostLoader(range(count), batch_size=None)  # type: ignore[arg-type]

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self.network.parameters(), self.learning_rate, foreach=True)

    def configure_gradient_clipping(
        self,
        optimizer: Any,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        limit = gradient_clip_val or _LARGEST_GRADIENT
        self.clip_gradients(optimizer, limit, gradient_clip_algorithm)

    def _digest(self) -> list[int]:
        return [zlib.crc32(stack.numpy().tobytes()) for stack in self.sections.stacks]

    def _arguments(self) -> dict[str, Any]:
        return {"sections": self.sections}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["sections"] = self._digest()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get("sections") != self._digest():
            raise ValueError("The checkpoint is of other sections. Give those, or start afresh.")
        super().on_load_checkpoint(checkpoint)

    def sampler(self) -> Sampler:
        if not self.trained:
            raise RuntimeError("The model is not trained yet. Call run() first.")
        return Sampler(self.sections, self.network, float(self.trust), self.leanings.tolist())

    def sample(
        self,
        shape: Sequence[int] | None = None,
        seed: int = 0,
        periodic: bool = False,
        known: Source | None = None,
        gap: float | None = None,
        progress: bool = False,
    ) -> VoxelFields:
        """A volume with the sections' labels, spacing and fractions.

        Args:
            shape: three lengths; by default those of `known`.
            seed: each gives another volume.
            periodic: whether it wraps around.
            known: a volume whose voxels stay. In a larger `shape` it starts at the low corner.
            gap: the value that marks the voxels of `known` that are to be filled.
            progress: whether to show a bar.
        """
        sampler, kept = self.sampler(), self.kept(shape, known, gap).to(self.device)
        volume = sampler.sample(kept, periodic, seed, progress)
        if known is None:
            likeness.warn_if_unlike(volume, self.sections)
        return self.sections.as_fields(volume)

    def kept(self, shape: Sequence[int] | None, known: Source | None, gap: float | None) -> Tensor:
        """The index of each known voxel's label, and −1 elsewhere."""
        if known is None and (shape is None or gap is not None):
            raise ValueError("Give a shape, or a known volume (needed for gap).")
        given = None if known is None else self.sections.volume_of(known, gap)
        lengths: Any = given.shape if shape is None and given is not None else shape
        if len(lengths) != 3:
            raise ValueError(f"shape must have 3 lengths, got {lengths!r}.")
        kept = torch.full(as_shape(lengths), -1, dtype=torch.int8, device="cpu")
        if given is not None:
            if any(n > m for n, m in zip(given.shape, kept.shape, strict=True)):
                raise ValueError(
                    f"The known volume, {tuple(given.shape)}, does not fit into the shape "
                    f"{tuple(kept.shape)}. Crop it, or ask for more."
                )
            kept[tuple(map(slice, given.shape))] = given
        if kept.min() >= 0:
            raise ValueError("Every voxel is known. Name the value of the gap, or a larger shape.")
        return kept

    def save(self, path: str | Path) -> None:
        """The network and its sections, in one file for `load`."""
        self.sampler()  # refuses an untrained model
        state = {name: value.cpu() for name, value in self.network.state_dict().items()}
        stored = {"format": FORMAT, "version": VERSION, "trust": float(self.trust), "state": state}
        stored["leanings"] = self.leanings.tolist()
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            torch.save(stored | {"sections": dataclasses.asdict(self.sections)}, file)

    @classmethod
    def load(cls, path: str | Path) -> "Reconstruction":
        """On the CPU. Nothing in the file is run as code."""
        with Path(path).expanduser().open("rb") as file:
            try:
                stored = torch.load(file, "cpu", weights_only=True)
            except Exception:  # a damaged file can raise nearly anything
                stored = None
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise ValueError(
                f"{path} is not a reconstruction model, or is damaged. Give the model.pt that "
                "reconstruct wrote."
            )
        check_version(stored["version"], VERSION)
        width = len(stored["state"]["entry.bias"])
        model = cls(Sections(**stored["sections"]), width=width)
        model.network.load_state_dict(stored["state"])
        model.trained.fill_(True)
        model.trust.fill_(stored.get("trust", TRUST))
        model.leanings.copy_(torch.tensor(stored.get("leanings", 0.0)))
        return model


def _add_leanings(model: Reconstruction, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Earlier checkpoints have none."""
    state.setdefault(f"{prefix}leanings", torch.zeros_like(model.leanings))
