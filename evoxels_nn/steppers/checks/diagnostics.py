"""Signs that a stepper does not suit its problem. They are computed on the device."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from evoxels_nn.backend.clock import Clock
from evoxels_nn.equations.coefficients import is_uniform
from evoxels_nn.equations.components import matrix_norm
from evoxels_nn.equations.system import System
from evoxels_nn.grid.arithmetic import total
from evoxels_nn.laws.base import is_pointwise
from evoxels_nn.laws.schedule import Schedule, is_table
from evoxels_nn.steppers import timing
from evoxels_nn.steppers.checks.stability import stiffness

_LEAST_CONTRAST = 5  # below it, a field costs no more accuracy than a somewhat larger step
_SLOW_SHARE = 0.02  # of the voxels
_UNFILTERED = 0.1  # dt·|symbol|, below which a spectral step is as good as an explicit one
_LARGEST_PSI = 1.25
_RESIDUE = 0.035  # of the state's range
_LEAST_GAIN = 30  # per step, in units of the state's rounding; less may be over 1% off


class Diagnostic(NamedTuple):
    """`text` names a cause and its remedy. It may hold `{dt:g}` and `{start}`."""

    applies: Tensor
    text: str


def negative_coefficients(system: System) -> list[Diagnostic]:
    """Numbers are checked when they are given. Tensors are not, since that would synchronise."""
    doubts = []
    for name in system.unchecked:
        value = system.values[name]
        if isinstance(value, Tensor) and value.numel():
            text = (
                f"{name} must not be negative, and is. Learn its logarithm, or pass it through "
                "softplus or clamp."
            )
            doubts.append(Diagnostic(value.amin() < -1e-6 * value.amax().abs(), text))
    return doubts


def negative_schedules(system: System, clock: Clock, steps: int) -> list[Diagnostic]:
    """A function is looked at where the run begins and ends, and a table everywhere."""
    found = []
    for name in system.pde.signs:
        schedule = system.values.get(name)
        if not isinstance(schedule, Schedule):
            continue
        ends = (schedule(clock.after(step)) for step in (0, max(steps - 1, 0)))
        for values in [schedule.values] if is_table(schedule) else ends:
            is_negative = torch.as_tensor(values, device=clock.start.device).amin() < 0
            found.append(
                Diagnostic(is_negative, f"The Schedule of {name} falls below 0. Clamp it.")
            )
    return found


def mask_out_of_range(system: System) -> list[Diagnostic]:
    if system.grid.confinement is None:
        return []
    text = (
        "A mask runs from 0 to 1, and this one exceeds that. Pass (labels == phase), or a sigmoid."
    )
    return [Diagnostic(system.grid.confinement.psi.amax() > _LARGEST_PSI, text)]


def coarse_time(clock: Clock, steps: int) -> list[Diagnostic]:
    known = clock.known_error(steps)
    if clock.dtype != torch.float32 or (known is not None and known <= timing.COARSE):
        return []
    return [Diagnostic(clock.error(steps) > timing.COARSE, timing.TOO_LATE)]


def missed_tables(system: System, clock: Clock, steps: int) -> list[Diagnostic]:
    text = (
        "A Schedule has a pulse or a peak that falls between two steps. Lower dt (now {dt:g}), or "
        "use Adaptive, which stops at each of its times."
    )
    tables = system.tables()
    return [
        Diagnostic(table._is_missed_by(clock.start, clock.tick, steps), text) for table in tables
    ]


def lost_to_rounding(system: System, u: Tensor, dt: Tensor) -> list[Diagnostic]:
    """A steady supply is rounded alike at every step, so that its errors add up."""
    name = system.pde._supply
    supply: Any = system.values.get(name)
    supply = supply.values.to(u).abs().amax() if is_table(supply) else supply
    if u.dtype != torch.float32 or not isinstance(supply, Tensor):
        return []
    gain = dt * system.grid.peak(supply.abs())
    least = _LEAST_GAIN * torch.finfo(u.dtype).eps * system.grid.peak(u.abs())
    text = (
        f"The {name} adds so little in one step that float32 rounds much of it away. Pass the "
        "state in float64, or raise dt (now {dt:g})."
    )
    return [Diagnostic(((gain > 0) & (gain < least)).any(), text)]


def fast_flow(system: System, u: Tensor, t: Tensor, dt: Tensor) -> list[Diagnostic]:
    """Advection is explicit. Past one voxel per step, diffusion must damp what that excites."""
    if "velocity" not in system.traits.vectors:
        return []
    grid, c = system.grid, system.coefficients(u, t)
    parts = c.velocity.abs().split(1, 1)
    crossed = dt * grid.peak(total([part / h for part, h in zip(parts, grid.spacing, strict=True)]))
    k2 = 1 / (dt * c.peak.velocity).clamp(min=min(grid.spacing) / 2) ** 2
    wave = grid.of_modes([k2 / grid.ndim] * grid.ndim)
    is_undamped = (dt * system.symbol_on(wave, u, c)).abs() < 0.5
    text = "The velocity carries the state more than a voxel in one step. Lower dt (now {dt:g})."
    return [Diagnostic(((crossed > 1.001) & is_undamped).any(), text)]


def uneven_coefficients(
    system: System, names: tuple[str, ...], u: Tensor, t: Tensor, dt: Tensor, steps: int
) -> list[Diagnostic]:
    """A spectral step smooths each change as if the largest coefficient held everywhere.

    Where the true one is r times smaller, that errs by about r/steps.
    """
    doubts, contrast = [], max(_LEAST_CONTRAST, steps / 4)
    if (mask := system.grid.confinement) is not None:
        text = (
            "IMEX and ETDRK are not local: they move the state across the surface of a mask, and "
            "do not conserve it within. Use RKC."
        )
        doubts.append(Diagnostic((mask.psi < 0.99 * system.grid.peak(mask.psi)).any(), text))
    fields = [
        (name, system.values.get(name)) for name in names if name not in system.traits.vectors
    ]
    walls = [wall for pair in system.grid.walls for wall in pair or ()]
    fields += [("A wall's transfer", wall.transfer) for wall in walls]
    for name, field in fields:
        if name in system.traits.matrices:
            if not isinstance(field, Tensor):
                continue
            field = matrix_norm(field, u.shape[1])
        if callable(field) and not is_pointwise(field):  # it may hide a field
            level = system.grid.mean(u) + torch.zeros_like(u)
            field = getattr(system.coefficients(level, t), name)
        if isinstance(field, Tensor) and not is_uniform(field):
            slow = (field.abs() * contrast < system.grid.peak(field.abs())).to(u.dtype)
            text = (
                f"{name} is a mask, or varies by more than a factor of {contrast:.0f}. IMEX and "
                "ETDRK are not local: they move the state into voxels that are solid or slow, "
                "whatever the startup. Use RKC."
            )
            doubts.append(Diagnostic((system.grid.mean(slow) >= _SLOW_SHARE).any(), text))
    if not doubts:
        return []
    stiffest = system.symbol_on(system.grid.finest_mode(), u, system.coefficients(u, t))
    filters = (dt * stiffest).abs().amax() > _UNFILTERED
    return [Diagnostic(doubt.applies & filters, doubt.text) for doubt in doubts]


def fast_reaction(
    system: System, u: Tensor, t: Tensor, dt: Tensor, reach: float
) -> list[Diagnostic]:
    """A spectral step takes reactions explicitly, which is stable up to dt·rate = `reach`."""
    try:
        rate = system.pde._explicit_decay(u, system.grid, system.coefficients(u, t))
    except RuntimeError:  # a source need not be differentiable
        return []
    text = (
        "The reactions are faster than a step, and IMEX and ETDRK take them explicitly. Lower dt "
        "(now {dt:g}), or use RKC."
    )
    return [] if rate is None else [Diagnostic((dt * rate).amax() > reach, text)]


def past_the_limit(system: System, u: Tensor, t: Tensor, dt: Tensor, reach: float) -> Diagnostic:
    """For an explicit step in a user's compiled graph, which cannot refuse it beforehand."""
    text = "dt={dt:g} is past the stability limit of this stepper. Lower dt, or use IMEX."
    return Diagnostic(stiffness(system, u, t, dt).prod(1).amax() > reach * (1 + 1e-5), text)


def fresh_noise(system: System, u: Tensor, t: Tensor) -> Diagnostic:
    first, second = system.rhs(u, t), system.rhs(u, t)
    text = (
        "A law draws random numbers, and inside torch.compile each stage of a step draws its own, "
        "which weakens the noise. Give the law to the equation's constructor, or use IMEX."
    )
    return Diagnostic((first - second).abs().amax() > 1e-5 * first.abs().amax(), text)


def undamped_detail(system: System, u: Tensor, t: Tensor, dt: Tensor, span: Tensor) -> Diagnostic:
    """Whether `u` holds modes that the equation damps within a fraction of a step.

    Such a mode of amplitude a and decay rate λ has the rate −λa, which gives a. The factor does
    that for z = dt·λ above 1, and fades as z³ below, like the error of a second-order step.
    """
    spectra = system.grid.spectra
    z = (dt * spectra.fit(system.symbol(u, t))).abs()
    residue = spectra.filter(system.rhs(u, t), dt / (1 + z) * (z / (1 + z)) ** 2)
    text = (
        "RKC has left fine detail in the state that the equation damps far faster than the "
        "scheme does. A sharp or noisy start has such detail. Lower dt (now {dt:g}){start}."
    )
    return Diagnostic(residue.abs().amax() > _RESIDUE * span, text)
