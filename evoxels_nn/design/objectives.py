"""What a design should achieve."""

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn

from evoxels_nn.design.corrected import Corrected
from evoxels_nn.design.feasibility import limits
from evoxels_nn.design.softening import Softened
from evoxels_nn.inputs import check_range, remembers_arguments
from evoxels_nn.networks import LearnedProperty
from evoxels_nn.properties import EffectiveConductivity, EffectiveTensor, PermeabilityTensor
from evoxels_nn.properties.elasticity.layers import EffectiveStiffness, ElasticConstant
from evoxels_nn.properties.elasticity.materials import kelvin_moduli

Values = Sequence[float] | Literal["phases"] | None
_TENSORS = EffectiveTensor | PermeabilityTensor
_CONSTANTS = {
    "young": "Young's modulus",
    "shear": "shear modulus",
    "bulk": "bulk modulus",
    "poisson": "Poisson's ratio",
}


class Objective(nn.Module):
    """A demand on `layer`, which is any module from `(batch, 1, *space)` to `(batch, …)`.

    Args:
        layer: the property. Of a `LearnedProperty`, the network steers, and the solver corrects
            it every ten iterations and has the last word.
        weight: its share of the loss.
        values: the layer's input on each label; by default 1 on label 1 and 0 elsewhere. With
            "phases" the layer gets one channel per label, as an `EffectiveConductivity` of
            several phases does by default.
        name: for the history and the table.

    >>> isinstance(enn.design.Match(enn.Tortuosity(), 2.0), enn.design.Objective)
    True
    """

    tolerance: float | None = None  # None where there is nothing to miss
    between: Sequence[float] | None = None  # the range of a target that is drawn per sample

    def __init__(
        self, layer: nn.Module, weight: float = 1.0, values: Values = None, name: str | None = None
    ) -> None:
        super().__init__()
        check_range("weight", weight, "positive")
        layer = getattr(layer, "surrogate", layer)  # of a PropertyFit
        if any(isinstance(module, LearnedProperty) for module in layer.modules()):
            layer = copy.deepcopy(layer).requires_grad_(False).eval()
        self._estimate = Corrected(layer) if isinstance(layer, LearnedProperty) else None
        layer = layer.layer if isinstance(layer, LearnedProperty) else layer
        if values is None and isinstance(layer, EffectiveConductivity) and layer.phases > 1:
            values = "phases"
        self.layer, self.weight, self.values = layer, weight, values
        self.name = name or _name_of(layer)
        is_mask = values is None or values == "phases" or set(values) <= {0, 1}
        self._rough = Softened(layer, is_mask) if Softened.suits(layer) else None

    def _arguments(self) -> dict[str, Any]:
        return {} if self._estimate is None else {"layer": self._estimate.surrogate}

    def label_values(self, phases: int) -> list[float]:
        if self.values is None or isinstance(self.values, str):
            return [float(label == 1) for label in range(phases)]
        if len(self.values) != phases:
            raise ValueError(
                f"{self.name}: values must hold one number for each of {phases} labels."
            )
        return list(self.values)

    def phase(self, phases: int, labels: Sequence[int] | None = None) -> str:
        """Which labels the layer sees, in words."""
        if self.values == "phases":
            return "all labels"
        pairs = zip(labels or range(phases), self.label_values(phases), strict=True)
        seen = {label: value for label, value in pairs if value}
        if set(seen.values()) == {1}:
            return f"label{'s' * (len(seen) > 1)} {', '.join(map(str, seen))}"
        return ", ".join(f"{value:g} on label {label}" for label, value in seen.items())

    def _table(self, phases: Tensor) -> Tensor | None:
        if self.values == "phases":
            return None
        values = self.label_values(phases.shape[1])
        return phases.new_tensor(values).view([1, -1] + [1] * (phases.ndim - 2))

    def _input(self, phases: Tensor) -> Tensor:
        table = self._table(phases)
        return phases if table is None else (table * phases).sum(1, keepdim=True)

    def measure(self, phases: Tensor, soft: bool = False) -> Tensor:
        """The property of `(batch, phases, *space)`."""
        if soft and self._rough is not None:
            return self._rough(phases, self._table(phases))
        return self.layer(self._input(phases))

    def measure_both(
        self, hard: Tensor, soft: Tensor, target: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The value of the segmented structure, and one with a gradient for the soft one."""
        if self._estimate is not None:
            # A network knows only segmented structures, so its gradient is taken at that one.
            structure = self._input(hard + (soft - soft.detach()))
            if found := self._estimate(structure, partial(self._seems_met, target)):
                return found
        with torch.no_grad():
            value = self.measure(hard)
        return value, self.measure(soft, soft=True)

    def _seems_met(self, target: Tensor | None, value: Tensor) -> bool:
        return self.tolerance is not None and bool(self.miss(value, target).max() <= self.tolerance)

    def forget(self) -> None:
        for helper in (self._rough, self._estimate):
            if helper is not None:
                helper.forget()

    def error(self, value: Tensor, target: Tensor | None) -> Tensor:
        """The relative distance from the demand, `(batch, …)`."""
        raise NotImplementedError

    def loss(self, value: Tensor, target: Tensor | None) -> Tensor:
        # Quadratic near the target, linear far off, so that no one objective swamps the others.
        squared = self.error(value, target).reshape(len(value), -1).square().mean(1)
        return (squared + 0.05**2).sqrt() - 0.05

    def guided_loss(self, hard: Tensor, soft: Tensor, target: Tensor | None) -> Tensor:
        """The loss at the segmented structure's value, with the gradient of the soft one's."""
        blocked = ~hard.isfinite().reshape(len(hard), -1).all(1)
        if self._rough is not None:
            closedness = self._rough.closedness(_principal(self.layer, soft))
            principal = _principal(self.layer, hard.nan_to_num(0, 0, 0)).reshape(len(hard), -1)
            blocked = blocked | (principal == 0).any(1)
        shift = torch.where(blocked.view([-1] + [1] * (hard.ndim - 1)), 0.0, hard - soft.detach())
        loss = self.loss(soft + shift, target)
        if self._rough is None or not blocked.any():
            return loss
        # Grey paths can meet the target while the real structure is blocked, so open it first.
        unwanted = blocked & ~(self.loss(hard.nan_to_num(posinf=1e9), target) <= loss)
        return torch.where(unwanted, closedness, loss)

    def miss(self, value: Tensor, target: Tensor | None) -> Tensor:
        """The number that `tolerance` limits, `(batch,)`."""
        return self.error(value, target).reshape(len(value), -1).abs().amax(1)

    def demand(self) -> str:
        return type(self).__name__.lower()

    def check(self, fractions: Sequence[float]) -> None:
        """Refuse a demand that no structure with these fractions of labels 0, 1, … can meet."""

    def _check_reach(self, low: float, high: float, fractions: Sequence[float]) -> None:
        values = None if self.values == "phases" else self.label_values(len(fractions))
        least, most, reason = limits(self.layer, values, fractions)
        if high < least * (1 - 1e-9) or low > most * (1 + 1e-9):
            side, bound = ("below", least) if high < least else ("above", most)
            raise ValueError(
                f"{self.name} cannot be {side} {bound:.4g} ({reason}), so {self.demand()} is "
                "impossible. Change the target or the fraction."
            )


class Match(Objective):
    """Bring the property to `target`, within the relative `tolerance`.

    `target` is a number or a tensor shaped like one sample's property. A number asked of an
    `EffectiveTensor` or a `PermeabilityTensor` means that value in every direction. For a
    `Generator`, `between=[low, high]` draws a new target for each sample. The other arguments are
    those of `Objective`.

    >>> wish = enn.design.Match(enn.Tortuosity(axis=0), 2.0, tolerance=0.01)
    """

    target: Tensor

    @remembers_arguments
    def __init__(
        self,
        layer: nn.Module,
        target: float | list[Any] | Tensor | None = None,
        between: Sequence[float] | None = None,
        tolerance: float = 0.02,
        weight: float = 1.0,
        values: Values = None,
        name: str | None = None,
    ) -> None:
        super().__init__(layer, weight, values, name)
        if (target is None) == (between is None) or (between and len(between) != 2):
            raise ValueError(f"{self.name}: give either target, or between=[low, high].")
        check_range("tolerance", tolerance, "positive")
        self.between, self.tolerance = between, tolerance
        self.register_buffer("target", torch.as_tensor(between or target).float().clone())
        check_range(f"The target of {self.name}", self.target)
        if isinstance(layer, EffectiveStiffness) and self.target.ndim != 2:
            raise ValueError(
                "A stiffness is a matrix. Give one as the target, or match one constant, such as "
                'enn.ElasticConstant("young", axis=0).'
            )

    def error(self, value: Tensor, target: Tensor | None) -> Tensor:
        wanted = self.target[None] if target is None else target
        if isinstance(self.layer, _TENSORS) and wanted.ndim == 1:
            identity = torch.eye(value.shape[-1], dtype=value.dtype, device=value.device)
            wanted = wanted.view(-1, 1, 1) * identity
        if wanted.ndim > 1 and wanted.shape[1:] != value.shape[1:]:
            raise ValueError(
                f"{self.name}: the target must have the shape {tuple(value.shape[1:])}."
            )
        size = wanted.reshape(len(wanted), -1).abs().amax(1).view([-1] + [1] * (value.ndim - 1))
        wanted = wanted.view_as(size) if wanted.ndim == 1 else wanted
        size = wanted.abs() if isinstance(self.layer, ElasticConstant) else size  # each on its own
        return (value - wanted) / torch.where(size > 0, size, 1.0)

    def demand(self) -> str:
        if self.between:
            return "{:g} to {:g}".format(*self.between)
        if self.target.numel() > 3:
            return "the given values"
        return " ".join(f"{value:.5g}" for value in self.target.flatten().tolist())

    def check(self, fractions: Sequence[float]) -> None:
        is_matrix = isinstance(self.layer, _TENSORS | EffectiveStiffness) and self.target.ndim == 2
        wanted = _eigenvalues(self.layer, self.target) if is_matrix else self.target
        self._check_reach(wanted.max().item(), wanted.min().item(), fractions)


class Bound(Objective):
    """Keep the property at or above `low` and at or below `high`, within the relative `tolerance`.

    Of a tensor it bounds the eigenvalues. The other arguments are as for `Objective`.

    >>> wish = enn.design.Bound(enn.SurfaceArea(), low=0.1, high=0.3)
    """

    @remembers_arguments
    def __init__(
        self,
        layer: nn.Module,
        low: float | None = None,
        high: float | None = None,
        tolerance: float = 0.005,
        weight: float = 10.0,
        values: Values = None,
        name: str | None = None,
    ) -> None:
        super().__init__(layer, weight, values, name)
        self.low, self.high = -math.inf if low is None else low, math.inf if high is None else high
        if (low is None and high is None) or not self.low <= self.high:
            raise ValueError(f"{self.name}: give low, high or both, with low ≤ high.")
        self.tolerance = tolerance

    def error(self, value: Tensor, target: Tensor | None) -> Tensor:
        value = _principal(self.layer, value)
        nearest = value.detach().clamp(self.low, self.high)
        inside = nearest == value
        scale = torch.where(inside | (nearest == 0), 1.0, nearest.abs())
        return torch.where(inside, 0.0, value - nearest) / scale

    def demand(self) -> str:
        return f"{self.low:.5g} to {self.high:.5g}"

    def check(self, fractions: Sequence[float]) -> None:
        self._check_reach(self.low, self.high, fractions)


class Minimise(Objective):
    """Lower the property, which must be positive: the loss is its logarithm.

    Of several values it lowers the largest, and of a tensor the largest eigenvalue. Poisson's ratio
    is lowered as it is.

    >>> wish = enn.design.Minimise(enn.Tortuosity(axis=0))
    """

    _sign = 1

    def loss(self, value: Tensor, target: Tensor | None) -> Tensor:
        value = _principal(self.layer, value)
        if isinstance(self.layer, ElasticConstant) and self.layer.kind == "poisson":
            return (self._sign * value).reshape(len(value), -1).amax(1)
        if (value < 0).any():
            raise ValueError(
                f"{self.name} is negative. Add a constant in your layer to avoid that."
            )
        logarithm = (value + torch.finfo(value.dtype).tiny ** 0.5).log()
        return (self._sign * logarithm).reshape(len(value), -1).amax(1)


class Maximise(Minimise):
    """Raise the property, which must be positive: the loss is minus its logarithm.

    Of several values it raises the smallest. Of a tensor it raises the smallest eigenvalue, which
    makes a conductor isotropic.

    >>> wish = enn.design.Maximise(enn.ElasticConstant("young", axis=0), values=[1, 0])
    """

    _sign = -1


def _name_of(layer: nn.Module) -> str:
    name, axis = type(layer).__name__, getattr(layer, "axis", None)
    if isinstance(layer, ElasticConstant):
        name, axis = _CONSTANTS[layer.kind], None if layer.kind == "bulk" else axis
    return name if axis is None else f"{name} axis {axis}"


def _eigenvalues(layer: nn.Module, matrix: Tensor) -> Tensor:
    if isinstance(layer, EffectiveStiffness):
        return kelvin_moduli(matrix)
    return torch.linalg.eigvalsh(matrix)


def _principal(layer: nn.Module, value: Tensor) -> Tensor:
    is_matrix = isinstance(layer, _TENSORS | EffectiveStiffness)
    return _eigenvalues(layer, value).clamp(min=0) if is_matrix else value
