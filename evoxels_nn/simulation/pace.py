"""The stepper of a `simulate` run, and a time step that suits it."""

import argparse
import inspect
import math
from typing import Any

from torch import Tensor

from evoxels_nn import equations, steppers
from evoxels_nn.distributed.split_call import unwrapped
from evoxels_nn.steppers.base import Stepper

STEPPERS: dict[str, Any] = {
    "imex": steppers.IMEX,
    "etdrk": steppers.ETDRK,
    "runge-kutta": steppers.RungeKutta,
    "rkc": steppers.RKC,
    "adaptive": steppers.Adaptive,
}
_LOCAL = ("smoothed-boundary", "intercalation", "grain-growth")
_MOST_FILLING = 0.002  # per step


def make_stepper(pde: equations.Equation, u: Tensor, options: argparse.Namespace) -> Stepper:
    """What is chosen here is written into `options`."""
    is_local = options.equation in _LOCAL or options.mask is not None
    options.stepper = options.stepper or ("rkc" if is_local else "imex")
    stepper = STEPPERS[options.stepper]
    if options.order is not None and "order" not in inspect.signature(stepper).parameters:
        raise ValueError(f"{options.stepper} has no choice of order. Leave out --order.")
    if options.dt is None:
        options.dt = _time_step(pde, u, options)
    return stepper(pde, options.dt, **({} if options.order is None else {"order": options.order}))


def _time_step(pde: Any, u: Tensor, options: argparse.Namespace) -> float:
    """1 where that is safe, and otherwise an accurate step."""
    rate, slack = _pace(options, min(pde.spacing))
    if options.stepper == "runge-kutta":
        with unwrapped(pde, u) as (slab, partition):
            system = pde.bind_on(partition, slab, {})
            fastest = system.spectral_radius(system.evolving(slab), slab.new_zeros(())).item() / 2
        rate, slack = (1.1 * fastest, 1.0) if fastest > 1 else (rate, slack)
    is_scaled = options.equation in ("intercalation", "grain-growth") or options.mask is not None
    if rate == 0 or (rate <= slack and not is_scaled):
        return 1.0
    unit = 10 ** math.floor(math.log10(1.0001 / rate))
    return float(f"{math.floor(1.0001 / rate / unit) * unit:.1g}")


def _pace(o: argparse.Namespace, h: float) -> tuple[float, float]:
    """The inverse of an accurate step, and by what factor a step may be longer and still safe."""
    if o.equation == "cahn-hilliard":
        rate = o.diffusivity * o.gamma * (3 / o.epsilon) ** 3
        return (rate, 25.0) if o.mobility is None else (4 * o.mobility * rate, 5.0)
    if o.equation in ("allen-cahn", "multi-phase", "grain-growth"):
        width = h if o.equation == "grain-growth" else o.epsilon / 3
        return o.mobility * max(o.gamma / width**2, abs(o.driving_force or 0) / width), 1.9
    if o.equation == "gray-scott":
        return max(o.feed + 0.25, o.kill), 1.9
    if o.equation == "intercalation":
        rates = o.diffusivity / max(o.gradient_penalty / 4, h**2), 10 * o.rate_constant / h
        return max(*rates, abs(o.current) / _MOST_FILLING), 1.0
    return o.diffusivity / h**2, 1000.0
