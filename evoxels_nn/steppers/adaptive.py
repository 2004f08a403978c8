"""Error-controlled steps, through torchode."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.compilation import Compiled, Compiler
from evoxels_nn.equations.base import Equation
from evoxels_nn.equations.system import System
from evoxels_nn.errors import ConvergenceError
from evoxels_nn.inputs import as_count, check_choice, check_range
from evoxels_nn.steppers.base import Advance, Stepper, rate_of
from evoxels_nn.steppers.inspector import Character


class Adaptive(Stepper):
    """Advances by `dt` in as many explicit inner steps as each sample needs to meet the tolerances.

    `method` is "tsit5" or "dopri5", under PID control. The tolerances hold for every voxel.
    Stiff equations force small inner steps, so this is a reference rather than a workhorse.
    Backpropagation stores every stage, and each inner step synchronises with the host. A solve
    that fails, or takes more than `max_steps`, raises `ConvergenceError`.

    >>> decay = enn.ReactionDiffusion(source=lambda u, t: -u)
    >>> round(enn.Adaptive(decay, dt=1.0)(torch.ones(1, 1, 4)).mean().item(), 3)
    0.368
    """

    def __init__(
        self,
        pde: Equation,
        dt: float | Tensor,
        method: str = "tsit5",
        rtol: float = 1e-4,
        atol: float = 1e-6,
        max_steps: int = 100_000,
        compiled: Compiled = "auto",
    ) -> None:
        super().__init__(pde, dt, compiled)
        check_choice("method", method, ("tsit5", "dopri5"))
        check_range("rtol", rtol, "non-negative")
        check_range("atol", atol, "positive")
        self.method, self.rtol, self.atol = method, rtol, atol
        self.max_steps = as_count("max_steps", max_steps)

    def _character(self) -> Character:
        return Character(controls_error=True)

    def _scheme(
        self, system: System, u: Tensor, t: Tensor, dt: Tensor, compiler: Compiler
    ) -> Advance:
        return partial(self._advance, compiler.choose(rate_of, 50), system)

    @hooks.outside_graphs
    def _advance(
        self, rate: Callable[..., Tensor], system: System, u: Tensor, t: Tensor, dt: Tensor
    ) -> Tensor:
        import torchode

        def scaled(progress: Tensor, flat: Tensor) -> Tensor:
            # Time runs from 0 to 1, so that dt is an ordinary factor with a gradient.
            now = t + dt * progress.view([-1] + [1] * (u.ndim - 1))
            return (dt * rate(system, flat.view(u.shape), now)).flatten(1)

        term = torchode.ODETerm(scaled)
        method = (torchode.Tsit5 if self.method == "tsit5" else torchode.Dopri5)(term)
        # A mean over voxels would let the error of a small feature grow with the volume around it.
        norm = torchode.step_size_controllers.max_norm
        control = torchode.PIDController(self.atol, self.rtol, 0.2, 0.5, 0.0, term=term, norm=norm)
        solver = torchode.AutoDiffAdjoint(
            method, control, max_steps=self.max_steps, backprop_through_step_size_control=False
        ).to(u.device)
        with torch.no_grad():  # a first step that is stable cannot overflow
            first = 1 / (dt.flatten() * system.spectral_radius(u, t)).clamp(min=10)
        if hooks.in_func_transform() and hooks.is_mapped(scaled(first, u.flatten(1))):
            raise RuntimeError(
                "Adaptive chooses its steps from the values, which vmap cannot follow. Put the "
                "cases into the batch, where each gets its own steps, or use another stepper."
            )
        start = torch.zeros_like(first)
        problem = torchode.InitialValueProblem(u.flatten(1), start, start + 1)
        solution = solver.solve(problem, dt0=first)
        for sample, code in enumerate(solution.status.tolist()):
            if code:
                raise ConvergenceError(
                    f"The adaptive solve of sample {sample} failed with the status "
                    f"{torchode.Status(code).name}. Check that the solution stays finite; "
                    "for a stiff equation use IMEX or RKC, or raise max_steps."
                )
        return solution.ys[:, -1].reshape(u.shape)
