"""The stepper of a `simulate` run, and a time step that suits it."""

import inspect
import math
from functools import partial
from typing import Any

from torch import Tensor

from evoxels_nn import equations, steppers
from evoxels_nn.distributed.split_call import unwrapped
from evoxels_nn.simulation.settings import Settings
from evoxels_nn.steppers.base import Stepper

STEPPERS: dict[str, Any] = {
    "imex": steppers.IMEX,
    "etdrk": steppers.ETDRK,
    "runge-kutta": steppers.RungeKutta,
    "rkc": steppers.RKC,
    "adaptive": steppers.Adaptive,
    "bdf2": partial(steppers.Adaptive, method="bdf2", max_steps=10**9),
}
_LOCAL = ("smoothed-boundary", "intercalation", "grain-growth")
_MOST_FILLING = 0.002  # per step


def make_stepper(pde: equations.Equation, u: Tensor, settings: Settings) -> Stepper:
    """What is chosen here is written into `settings`."""
    settings.stepper = settings.stepper or _usual_stepper(settings)
    stepper = STEPPERS[settings.stepper]
    options: dict[str, Any] = {"order": settings.order, "rtol": settings.rtol}
    options = {name: value for name, value in options.items() if value is not None}
    for name in options:
        if name not in inspect.signature(stepper).parameters:
            raise ValueError(f"{settings.stepper} has no choice of {name}. Leave out `{name}`.")
    if settings.rtol is not None:
        options["atol"] = settings.rtol / 100
    if settings.stepper == "bdf2" and settings.until is not None:
        if settings.dt is not None:
            raise ValueError("bdf2 chooses its own steps. Leave out `dt`, and see `rtol`.")
        return stepper(pde, _time_step(pde, u, settings), **options)
    if settings.dt is None:
        settings.dt = _time_step(pde, u, settings)
    return stepper(pde, settings.dt, **options)


def _usual_stepper(settings: Settings) -> str:
    if settings.equation in _LOCAL or settings.mask is not None:
        return "rkc"
    is_fixed = settings.dt is not None or settings.coefficients.get("temperature")
    return "imex" if settings.until is None or is_fixed else "bdf2"


def _time_step(pde: Any, u: Tensor, settings: Settings) -> float:
    """1 where that is safe, and otherwise an accurate step."""
    rate, slack = _pace(settings.equation, pde)
    if settings.stepper == "runge-kutta":
        with unwrapped(pde, u) as (slab, partition):
            system = pde.bind_on(partition, slab, {})
            fastest = system.spectral_radius(system.evolving(slab), slab.new_zeros(())).item() / 2
        rate, slack = (1.1 * fastest, 1.0) if fastest > 1 else (rate, slack)
    is_scaled = settings.equation in ("intercalation", "grain-growth") or settings.mask is not None
    if rate == 0 or (rate <= slack and not is_scaled):
        return 1.0
    unit = 10 ** math.floor(math.log10(1.0001 / rate))
    return float(f"{math.floor(1.0001 / rate / unit) * unit:.1g}")


def _pace(equation: str, pde: Any) -> tuple[float, float]:
    """The inverse of an accurate step, and by what factor a step may be longer and still safe."""
    h = min(pde.spacing)
    if equation == "cahn-hilliard":
        rate = pde.diffusivity * pde.gamma * (3 / pde.epsilon) ** 3
        return (rate, 25.0) if pde.mobility is None else (4 * pde.mobility * rate, 5.0)
    if equation in ("allen-cahn", "multi-phase", "grain-growth"):
        width = h if equation == "grain-growth" else pde.epsilon / 3
        drive = abs(getattr(pde, "driving_force", None) or 0)
        return pde.mobility * max(pde.gamma / width**2, drive / width), 1.9
    if equation == "gray-scott":
        return max(pde.feed + 0.25, pde.kill), 1.9
    if equation == "intercalation":
        rates = pde.diffusivity / max(pde.gradient_penalty / 4, h**2), 10 * pde.rate_constant / h
        return max(*rates, abs(pde.current) / _MOST_FILLING), 1.0
    return pde.diffusivity / h**2, 1000.0
