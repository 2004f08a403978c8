"""Error-controlled steps: explicit ones through torchode, or those of `bdf2`."""

import copy
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.compile.compilation import Compiled, Compiler
from evoxels_nn.backend.devices import read
from evoxels_nn.equations.base import Equation
from evoxels_nn.equations.system import System
from evoxels_nn.errors import ConvergenceError, blamed
from evoxels_nn.inputs import as_count, check_choice, check_range
from evoxels_nn.steppers import timing
from evoxels_nn.steppers.base import Advance, BoundStepper, Stepper, rate_of
from evoxels_nn.steppers.bdf2.bound import BoundBDF2
from evoxels_nn.steppers.checks.base import SchemeTraits
from evoxels_nn.steppers.checks.diagnostics import ANY_SCHEME, CONTROLLED_SPECTRAL


class Adaptive(Stepper):
    """Advances by `dt` in as many inner steps as each sample needs to meet the tolerances.

    | `method` | scheme | the tolerances hold | for |
    |---|---|---|---|
    | "bdf2" | second order, with the filter of `IMEX` | in the rms | long runs that slow down |
    | "tsit5", "dopri5" | explicit, fifth order | in every voxel | references; masks |

    The state is `(batch, channels, *space)`. The tolerances steer the error of an inner step, and
    each of those synchronises with the host. A solve that fails, or takes more than `max_steps`,
    raises `ConvergenceError`. In a rollout, "bdf2" goes on from one `dt` to the next with the steps
    that it had reached, and checkpoints them. The others store every stage for backpropagation.

    It stops at each time of a `Schedule`'s table. A function of time does not tell where it acts,
    so then no inner step is longer than `longest_step`, by default dt/100.

    >>> decay = enn.ReactionDiffusion(source=lambda u, t: -u)
    >>> round(enn.Adaptive(decay, dt=1.0)(torch.ones(1, 1, 4)).mean().item(), 3)
    0.368
    >>> anneal = enn.Adaptive(enn.CahnHilliard(), dt=1000.0, method="bdf2")
    >>> bool(anneal(enn.synthetic.noise((32, 32)).tensor()).std() > 0.3)
    True
    """

    longest_step: float | None = None  # also for steppers that an earlier release has pickled

    def __init__(
        self,
        pde: Equation,
        dt: float | Tensor,
        method: str = "tsit5",
        rtol: float = 1e-4,
        atol: float = 1e-6,
        max_steps: int = 100_000,
        compiled: Compiled = "auto",
        longest_step: float | None = None,
    ) -> None:
        super().__init__(pde, dt, compiled)
        check_choice("method", method, ("tsit5", "dopri5", "bdf2"))
        check_range("rtol", rtol, "non-negative")
        check_range("atol", atol, "positive")
        self.method = method
        self.rtol = rtol
        self.atol = atol
        self.max_steps = as_count("max_steps", max_steps)
        check_range("longest_step", longest_step, "positive")
        self.longest_step = longest_step

    def _traits(self) -> SchemeTraits:
        if self.method != "bdf2":
            return SchemeTraits(ANY_SCHEME, controls_error=True, takes_waves=True)
        return SchemeTraits(
            CONTROLLED_SPECTRAL, is_spectral=True, controls_error=True, remedy="Lower rtol."
        )

    def _bound_type(self) -> type[BoundStepper]:
        return BoundBDF2 if self.method == "bdf2" else BoundStepper

    def _tightened(self, factor: int) -> Stepper:
        if self.method != "bdf2" or factor == 1:
            return self
        tighter = copy.copy(self)
        tighter.rtol = self.rtol / factor**2
        tighter.atol = self.atol / factor**2
        tighter.max_steps = self.max_steps * factor
        return tighter

    def must_leave_graphs(self, u: Tensor) -> bool:
        return self.method == "bdf2" or super().must_leave_graphs(u)

    def _scheme(
        self, system: System, u: Tensor, t: Tensor, dt: Tensor, compiler: Compiler
    ) -> Advance:
        return partial(self._advance, compiler.choose(rate_of, 50), system)

    @hooks.outside_graphs
    def _advance(
        self, rate: Callable[..., Tensor], system: System, u: Tensor, t: Tensor, dt: Tensor
    ) -> Tensor:
        longest = timing.longest_step(self.longest_step, system, u, t, dt)
        for begin, end in pairwise(timing.stops(system, t, dt)):
            u = self._solve(rate, system, u, t + begin.to(t.dtype), end - begin, longest)
        return u

    def _solve(
        self,
        rate: Callable[..., Tensor],
        system: System,
        u: Tensor,
        t: Tensor,
        duration: Tensor,
        longest: Tensor | float | None,
    ) -> Tensor:
        import torchode

        dt, last = duration.to(u.dtype), system.later(t, duration).maximum(t)

        def scaled(progress: Tensor, flat: Tensor) -> Tensor:
            # Time runs from 0 to 1, so that dt is an ordinary factor with a gradient.
            now = (t + duration * progress.view([-1] + [1] * (u.ndim - 1))).to(t.dtype)
            return (dt * rate(system, flat.view(u.shape), now.minimum(last))).flatten(1)

        most = 1.0
        if longest is not None:
            most = 1 / max(1.0, *read((duration / longest).detach(), "Use another stepper"))
        term = torchode.ODETerm(scaled)
        method = (torchode.Tsit5 if self.method == "tsit5" else torchode.Dopri5)(term)
        # A mean over voxels would let the error of a small feature grow with the volume around it.
        norm = torchode.step_size_controllers.max_norm
        control = torchode.PIDController(
            self.atol, self.rtol, 0.2, 0.5, 0.0, term=term, norm=norm, dt_max=most
        )
        solver = torchode.AutoDiffAdjoint(
            method, control, max_steps=self.max_steps, backprop_through_step_size_control=False
        ).to(u.device)
        with torch.no_grad():  # a first step that is stable cannot overflow
            first = 1 / (dt.flatten() * system.spectral_radius(u, t)).clamp(min=10)
            first = first.double().clamp(max=most)
        if hooks.in_func_transform():
            timing.refuse_vmap(scaled(first, u.flatten(1)))
        start = torch.zeros_like(first)
        problem = torchode.InitialValueProblem(u.flatten(1), start, start + 1)
        solution = solver.solve(problem, dt0=first)
        codes = solution.status.tolist()
        if failed := [sample for sample, code in enumerate(codes) if code]:
            error = ConvergenceError(
                f"The adaptive solve of sample {failed[0]} failed with the status "
                f"{torchode.Status(codes[failed[0]]).name}. Check that the solution stays finite; "
                "for a stiff equation use IMEX or RKC, or raise max_steps."
            )
            raise blamed(error, failed)
        return solution.ys[:, -1].reshape(u.shape)
