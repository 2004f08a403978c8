"""The few numbers of a fit that can be nudged one at a time, and the many that cannot."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, nn

from evoxels_nn.laws.base import is_pointwise
from evoxels_nn.laws.schedule import is_table
from evoxels_nn.networks import PerPhase
from evoxels_nn.training.fitting.shooting import Shooting, parameters_in_place

MOST = 24  # each costs a prediction or two
_WEIGHT = 0.1  # the least change of a law's weight that counts as 100%
_FAINTEST_SHAPE = 1e-3  # of a law, relative to the one that its weights make most easily


class Unknown(NamedTuple):
    """A way to change the parameters. Those without a `name` are not reported."""

    changes: Sequence[tuple[Tensor, Tensor | float]]  # views of parameters, and what 100% adds
    name: str = ""
    value: float = 0.0
    size: float = 1.0  # by how much 100% changes the value
    start: float = 0.0
    is_logarithm: bool = False
    is_positive: bool = False

    def move(self, share: float) -> None:
        for entries, change in self.changes:
            entries.add_(share * change)

    def direction(self, parameters: list[nn.Parameter]) -> list[Tensor]:
        """What 100% adds to each of these."""
        before = [parameter.detach().clone() for parameter in parameters]
        with moved([self], [1.0]):
            return [now.detach() - old for now, old in zip(parameters, before, strict=True)]

    def interval(self, low: float, high: float) -> tuple[float, float]:
        """From these shares. It holds whether the value or its logarithm scatters evenly."""
        if not self.is_logarithm:
            return self.value + low * self.size, self.value + high * self.size
        return self.value * max(1 + low, 0), self.value * (
            math.exp(high) if high < 700 else math.inf
        )

    def room_below(self) -> float:
        """The share by which it can fall."""
        return self.value / self.size if self.is_positive and not self.is_logarithm else torch.inf

    def effect(self, predict: Callable[[], Tensor], nudge: float) -> Tensor:
        """The change of the prediction per 100%, by central differences."""
        down = nudge if self.room_below() > nudge else 0.0
        with moved([self], [nudge]):
            above = predict()
        with moved([self], [-down]):
            return (above - predict()) / (nudge + down)


@contextmanager
def moved(unknowns: list[Unknown], shares: list[float]) -> Iterator[None]:
    kept = [(entries, entries.clone()) for unknown in unknowns for entries, _ in unknown.changes]
    try:
        for unknown, share in zip(unknowns, shares, strict=True):
            unknown.move(share)
        yield
    finally:
        for entries, old in kept:
            entries.copy_(old)


class ParameterSet:
    """Sorts what a `CoefficientFit` learns.

    Attributes:
        few: numbers, the entries of short vectors, and the weights of small laws and operators.
        wholes: fields and matrices among the coefficients, each moving as one.
        many: all parameters that `few` leaves out, by name.
    """

    def __init__(
        self, model: Shooting, learned: dict[str, nn.Parameter], first_values: dict[str, float]
    ) -> None:
        self.learned = learned
        self._model = model
        self._first_values = first_values
        self.refresh()

    def refresh(self) -> None:
        """Take the present values."""
        model = self._model
        self.few: list[Unknown] = []
        self.wholes: list[Unknown] = []
        self.many = dict(self.learned)
        for name, raw in (*parameters_in_place(model.step).items(), *model.unknowns.items()):
            is_positive = name in model.positive
            is_logarithm = is_positive and name in model.unknowns
            self._add(raw, name, self._first_values.get(name, 0.0), is_logarithm, is_positive)
        for name, module in model.predictors.items():
            if isinstance(module, PerPhase):
                self._add(module.logarithms, name, float(module.values.detach().max()), True, True)
        for name, module in model.step.pde.named_children():
            self._add_weights(module, name)
        if model.experiment and isinstance(model.experiment.observe, nn.Module):
            self._add_weights(model.experiment.observe, "observe")

    def _add(
        self, raw: Tensor, name: str, start: float, is_logarithm: bool, is_positive: bool
    ) -> None:
        if not raw.requires_grad:
            return
        is_short = raw.ndim == 1 and 1 < len(raw) <= MOST
        parts = {f"{name}[{k}]": x for k, x in enumerate(raw.detach())} if is_short else {}
        is_few = is_short or raw.numel() == 1
        for label, entries in (parts or {name: raw.detach()}).items():
            value = float((entries.exp() if is_logarithm else entries).mean())
            size = value if is_logarithm else max(abs(value), 1e-2 * abs(start)) or 1e-2
            change = [(entries, 1.0 if is_logarithm else size)]
            unknown = Unknown(change, label, value, size, start, is_logarithm, is_positive)  # type: ignore[arg-type]
            (self.few if is_few else self.wholes).append(unknown)
        if is_few:
            self._claim(raw)

    def _add_weights(self, module: nn.Module, owner: str) -> None:
        """A number with a name of its own, such as a law's `omega`, is reported, as a table is."""
        free = {id(p) for p in self.many.values()}
        weights = {name: p for name, p in module.named_parameters() if id(p) in free}
        if sum(p.numel() for p in weights.values()) > MOST:
            return
        for name, raw in weights.items():
            for index in torch.ones(raw.shape, device="cpu").nonzero().tolist():
                value = float(entry := raw.detach()[tuple(index)])
                size, label = max(abs(value), _WEIGHT), "" if raw.ndim else f"{owner}.{name}"
                label = f"{owner}.{name}{index}" if is_table(module) else label
                self.few.append(Unknown([(entry, size)], label, value, size))
            self._claim(raw)

    def add_shapes_of_laws(self, pde: nn.Module, u: Tensor) -> None:
        """A network has many weights, but as a function on `u` it readily takes few shapes."""
        for name, law in pde.named_children():
            free = {id(p) for p in self.many.values()}
            weights = [p for p in law.parameters() if id(p) in free]
            if not (weights and is_pointwise(law)):
                continue
            with torch.enable_grad():
                values = law(u)
                curve = values.diff() / u.diff() if name == "free_energy" else values
                rows = [torch.autograd.grad(y, weights, retain_graph=True) for y in curve]
            jacobian = torch.stack([torch.cat([g.flatten() for g in row]) for row in rows])
            _, strengths, directions = torch.linalg.svd(jacobian, full_matrices=False)
            for direction in directions[strengths > _FAINTEST_SHAPE * strengths[0]][:MOST]:
                parts = zip(weights, direction.split([p.numel() for p in weights]), strict=True)
                self.few.append(Unknown([(p.detach(), d.view_as(p) / 2) for p, d in parts]))
            for weight in weights:
                self._claim(weight)

    def _claim(self, parameter: Tensor) -> None:
        self.many = {name: p for name, p in self.many.items() if p is not parameter}
