"""Networks with a stepper's interface, for `Rollout` and `SurrogateFit`."""

import difflib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from evoxels_nn.inputs import as_count, as_state, broadcastable, check_range
from evoxels_nn.networks.scaling import Scaling
from evoxels_nn.steppers.base import Stepper
from evoxels_nn.steppers.binding import innermost, is_ours_throughout


class NeuralStep(nn.Module):
    """u ← u + scale·network(u, conditions): a jump of `dt` for states `(batch, channels, *space)`.

    Args:
        network: any module from `history·channels + len(conditions)` channels to `channels`.
        dt: the time that a jump stands for.
        conditions: the coefficients that each call must give. Each becomes an input channel. With
            "dt" among them, one network serves jumps of any length, and `dt` is their default.
        conserve_mass: subtract the mean of the change, per sample and channel.
        bounds: clip the state to `[low, high]`, before the mass is restored.
        scale: the typical size of a jump's change, so that the network works with values near 1.
        history: how many frames, `dt` apart, the network sees. The state then holds them all as
            channels, with the newest last, and a step shifts them.
        normalise: in place of `scale`, bring each input and output channel of the network to a
            mean of 0 and a size of 1. `SurrogateFit` measures those, or else `calibrate`.

    >>> step = enn.networks.NeuralStep(enn.networks.UNet(2, 1), 20.0, conditions=["diffusivity"])
    >>> enn.Rollout(step, steps=3)(torch.rand(2, 1, 16, 16), diffusivity=0.5).shape
    torch.Size([2, 1, 16, 16])
    """

    history = 1  # also for steps that an earlier release has pickled

    def __init__(
        self,
        network: nn.Module,
        dt: float,
        conditions: Sequence[str] = (),
        conserve_mass: bool = False,
        bounds: Sequence[float] | None = None,
        scale: float = 1.0,
        history: int = 1,
        normalise: bool = False,
    ) -> None:
        super().__init__()
        if normalise and scale != 1:
            raise ValueError("normalise finds the scale from the data. Leave scale out.")
        check_range("dt", dt, "positive")
        check_range("scale", scale, "positive")
        if bounds is not None and not (len(bounds) == 2 and bounds[0] < bounds[1]):
            raise ValueError(f"bounds must be [low, high], got {bounds!r}.")
        self.network, self.dt, self.conditions = network, dt, tuple(conditions)
        self.conserve_mass, self.bounds, self.scale = conserve_mass, bounds, scale
        self.history, self.normalise = as_count("history", history), normalise
        self.scaling = Scaling() if normalise else None

    def forward(self, u: Tensor, t: float | Tensor = 0.0, **coefficients: Any) -> Tensor:
        frames = as_state(u, type(self).__name__, None)
        u, features = self._inputs(frames, t, coefficients)
        if getattr(self, "scaling", None) is None:
            correction = self.scale * self.network(features).to(u.dtype)
        else:
            correction = self.scaling(self.network, features)  # type: ignore[misc]
        if correction.shape != u.shape:
            raise ValueError(
                f"The network returned {tuple(correction.shape)} for a state {tuple(u.shape)}. "
                f"Give it {u.shape[1]} output channels and padding that keeps the size."
            )
        if "dt" in coefficients and "dt" not in self.conditions:
            share = broadcastable("dt", coefficients["dt"], u, fields=False) / self._own_dt()
            correction = share * correction
        if self.bounds is not None:
            correction = (u + correction).clamp(*self.bounds) - u
        if self.conserve_mass:
            correction = correction - correction.mean(tuple(range(2, u.ndim)), keepdim=True)
        if self.history == 1:
            return u + correction
        return torch.cat([frames[:, u.shape[1] :], u + correction], 1)

    @torch.no_grad()
    def calibrate(
        self, u: Tensor, later: Tensor, t: float | Tensor = 0.0, **coefficients: Any
    ) -> None:
        """Measure what `normalise` needs on states `u`, and the frames one jump `later`."""
        if self.scaling is None:
            raise ValueError("This step has nothing to calibrate. Build it with normalise=True.")
        guess, features = self._inputs(as_state(u, type(self).__name__, None), t, coefficients)
        self.scaling.measure(features, later - guess)

    def _inputs(
        self, frames: Tensor, t: float | Tensor, coefficients: dict[str, Any]
    ) -> tuple[Tensor, Tensor]:
        """The first guess of the next frame, and what the network sees."""
        if "dt" in self.conditions:
            coefficients = {"dt": self._own_dt(), **coefficients}
        if set(coefficients) - self._optional() != set(self.conditions):
            raise TypeError(
                f"This {type(self).__name__} is conditioned on {list(self.conditions)}, but was "
                f"given {list(coefficients)}. Pass exactly those, or change conditions=."
            )
        if frames.shape[1] % self.history:
            raise ValueError(
                f"With history={self.history}, the state holds that many frames as channels, and "
                f"{tuple(frames.shape)} does not. Pass torch.cat(frames, 1), the newest last."
            )
        u = frames[:, -(frames.shape[1] // self.history) :]
        guess, features = self._first_guess(u, t, coefficients)
        features = [frames[:, : -u.shape[1]], *features]
        for name in self.conditions:
            features.append(broadcastable(name, coefficients[name], u).expand_as(u[:, :1]))
        return guess, torch.cat(features, 1)

    def _own_dt(self) -> Any:
        """What a `dt` keyword replaces."""
        return innermost(self)[0].dt

    def _optional(self) -> set[str]:
        """The keywords that a call may give beside the conditions."""
        return set()

    def _first_guess(
        self, u: Tensor, t: float | Tensor, coefficients: dict[str, Any]
    ) -> tuple[Tensor, list[Tensor]]:
        return u, [u]


class HybridStep(NeuralStep):
    """u ← v + scale·network(u, (v − u)/scale, conditions), for one cheap, large step v = solver(u).

    `solver` is a stepper, or a `Rollout` of one, and sets the jump. The network has
    `(history + 1)·channels + len(conditions)` inputs. The solver gets those conditions that are its
    coefficients. A call may give the solver another `dt`, as `startup` does; unless that is a
    condition, the correction changes in proportion. The rest is as for `NeuralStep`.

    >>> solver = enn.IMEX(enn.CahnHilliard(), dt=20.0)
    >>> enn.networks.HybridStep(solver, enn.networks.UNet(2, 1), conserve_mass=True).dt
    20.0
    """

    def __init__(
        self,
        solver: nn.Module,
        network: nn.Module,
        conditions: Sequence[str] = (),
        conserve_mass: bool = False,
        bounds: Sequence[float] | None = None,
        scale: float = 1.0,
        history: int = 1,
        normalise: bool = False,
    ) -> None:
        step, strides = innermost(solver)
        jump = float(step.dt) * strides  # type: ignore[arg-type]
        options = conditions, conserve_mass, bounds, scale, history, normalise
        super().__init__(network, jump, *options)
        self.solver = solver
        names = self._solver_keywords() or ()
        for name in set(self.conditions).difference(names):
            if meant := difflib.get_close_matches(name, names, 1, 0.85):
                raise ValueError(
                    f"The condition {name!r} would not reach the solver. Did you mean "
                    f"{meant[0]!r}? If not, give it a name that is less alike."
                )

    def _solver_keywords(self) -> list[str] | None:
        """None for a solver that does not tell."""
        step = innermost(self.solver)[0]
        if not is_ours_throughout(self.solver) or not isinstance(step, Stepper):
            return None
        inner = [
            n for m in self.solver.modules() if isinstance(m, NeuralStep) for n in m.conditions
        ]
        return ["dt", *step.pde.coefficient_names, *step.own_coefficients(), *inner]

    def _optional(self) -> set[str]:
        return set() if "dt" in self.conditions else {"dt"}

    def _repeated(self) -> tuple[nn.Module, int]:
        return self.solver, 1

    def _first_guess(
        self, u: Tensor, t: float | Tensor, coefficients: dict[str, Any]
    ) -> tuple[Tensor, list[Tensor]]:
        if (names := self._solver_keywords()) is not None:
            coefficients = {name: value for name, value in coefficients.items() if name in names}
        solved = self.solver(u, t, **coefficients)
        return solved, [u, (solved - u) / self.scale]
