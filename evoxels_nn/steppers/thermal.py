"""Steps with thermal noise, whose equilibrium does not depend on dt.

A step multiplies a mode by 1 − z, with z = dt × its decay rate × the step's filter g. The mode
keeps its variance if the noise has the factor √g·√(1 − z/2). The first root is a filter. The second
is within about 1% of 1 − 0.285z up to z = 1, and comes free by taking the rate at a state that has
that share of the noise already. Where z would be larger, the step is split.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.compile.compilation import Compiler
from evoxels_nn.backend.devices import read
from evoxels_nn.equations.system import System
from evoxels_nn.errors import NonFiniteError, blamed
from evoxels_nn.inputs import has_data
from evoxels_nn.steppers.mass import filtered

_ANTICIPATED = 0.285
_LARGEST_Z = 1.05
_MOST_INNER_STEPS = 100_000


def scheme(
    is_spectral: bool, system: System, u: Tensor, t: Tensor, dt: Tensor, compiler: Compiler
) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    step = compiler.choose(_step, _inner_steps(system, is_spectral, u, t, dt))
    return partial(_advance, step, system, is_spectral)


@hooks.outside_graphs
def _advance(
    step: Callable[..., Tensor], system: System, is_spectral: bool, u: Tensor, t: Tensor, dt: Tensor
) -> Tensor:
    """The noise is drawn outside compiled code, so that a seed means the same with and without."""
    count = _inner_steps(system, is_spectral, u, t, dt)
    for index in range(count):
        now = t + index / count * dt.to(t.dtype)
        u = step(system, is_spectral, u, now, dt / count, system.thermal_noise(u, now))
    return u


def _step(
    system: System, is_spectral: bool, u: Tensor, t: Tensor, dt: Tensor, noise: Tensor
) -> Tensor:
    if not is_spectral:
        kick = dt.sqrt() * noise
        return u + kick + dt * system.rhs(u + _ANTICIPATED * kick, t)
    factor = dt / (1 - dt * system.grid.spectra.fit(system.stabilised(system.symbol(u, t))))
    kick = filtered(system, noise, factor.sqrt(), dt.sqrt())
    return filtered(system, system.rhs(u + _ANTICIPATED * kick, t), factor, dt, onto=u + kick)


def _inner_steps(system: System, is_spectral: bool, u: Tensor, t: Tensor, dt: Tensor) -> int:
    if not (has_data(u) and u.numel()):
        return 1
    with torch.no_grad():
        if is_spectral:  # z = dt·(S + r)/(1 + dt·σS), for the symbol S and the rest r
            c = system.coefficients(u, t)
            local, per_k2 = system.pde._decay_beside_symbol(u, system.grid, c)
            rest = local + per_k2 * system.grid.k2
            stiff = system.symbol(u, t).abs()
            rate = rest + (stiff - _LARGEST_Z * system.stabilised(stiff))
        else:
            rate = system.spectral_radius(u, t).view([-1] + [1] * (u.ndim - 1))
        z = (dt * rate).expand(len(u), *[-1] * (u.ndim - 1)).flatten(1).amax(1)
        counts = [x / _LARGEST_Z for x in read(system.grid.partition.max(z), "Use temperature=0")]
    if lost := [sample for sample, count in enumerate(counts) if not math.isfinite(count)]:
        text = "The state is not finite. Check it, or lower the temperature."
        raise blamed(NonFiniteError(text), lost)
    if (needed := max(counts)) > _MOST_INNER_STEPS:
        error = ValueError(
            f"With thermal noise this step needs {needed:.2g} inner steps. Lower dt, or the "
            "temperature if the state has run away."
        )
        raise blamed(error, [counts.index(needed)])
    return max(math.ceil(needed), 1)
