"""The checks themselves. They compute on the device, and leave it to the monitor to read."""

import math

import torch
from torch import Tensor

from evoxels_nn.backend.devices import can_read
from evoxels_nn.equations.coefficients import is_uniform
from evoxels_nn.equations.components import matrix_norm
from evoxels_nn.equations.definition import Definition, Diagnostic
from evoxels_nn.grid.arithmetic import total
from evoxels_nn.laws.base import is_pointwise
from evoxels_nn.laws.schedule import Schedule, is_table
from evoxels_nn.steppers import timing
from evoxels_nn.steppers.checks.base import Run, StepCheck
from evoxels_nn.steppers.checks.stability import stiffness

_LEAST_CONTRAST = 5  # below it, a field costs no more accuracy than a somewhat larger step
_MASK_CONTRAST = 1000  # controlled steps shorten with the contrast, and still leak into a solid
_SLOW_SHARE = 0.02  # of the voxels
_UNFILTERED = 0.1  # dt·|symbol|, below which a spectral step is as good as an explicit one
_LARGEST_PSI = 1.25
_RESIDUE = 0.035  # of the state's range
_LEAST_GAIN = 30  # per step, in units of the state's rounding; less may be over 1% off


def impossible_run(run: Run) -> list[Diagnostic]:
    """The equation raises an error, where a warning would be too little."""
    pde = run.system.pde
    if type(pde)._check_run is not Definition._check_run and can_read(run.u):
        c = run.system.coefficients(run.u, run.t)
        pde._check_run(run.u, run.system.grid, c, run.steps * run.dt)
    return []


def equation_at_start(run: Run) -> list[Diagnostic]:
    return run.system.diagnose_start(run.u, run.t, run.dt)


def equation_at_result(run: Run) -> list[Diagnostic]:
    return run.system.diagnose_result(run.state)


def negative_coefficients(run: Run) -> list[Diagnostic]:
    """Numbers are checked when they are given. Tensors are not, since that would synchronise."""
    found = []
    remedy = "Learn its logarithm, or pass it through softplus or clamp."
    unchecked = [(name, run.system.values[name]) for name in run.system.unchecked]
    for name, value in [*unchecked, ("stabiliser", run.system.stabiliser)]:
        if isinstance(value, Tensor) and value.numel():
            applies = value.amin() < -1e-6 * value.amax().abs()
            found.append(Diagnostic(applies, f"{name} must not be negative, and is. {remedy}"))
    return found


def negative_schedules(run: Run) -> list[Diagnostic]:
    """A function is looked at where the run begins and ends, and a table everywhere."""
    found = []
    for name in run.system.pde.signs:
        schedule = run.system.values.get(name)
        if not isinstance(schedule, Schedule):
            continue
        ends = (schedule(run.clock.after(step)) for step in (0, max(run.steps - 1, 0)))
        for values in [schedule.values] if is_table(schedule) else ends:
            applies = torch.as_tensor(values, device=run.u.device).amin() < 0
            found.append(Diagnostic(applies, f"The Schedule of {name} falls below 0. Clamp it."))
    return found


def mask_out_of_range(run: Run) -> list[Diagnostic]:
    mask = run.system.grid.confinement
    text = "A mask runs from 0 to 1, and this one exceeds that. Pass (labels == phase), or a "
    return [] if mask is None else [Diagnostic(mask.psi.amax() > _LARGEST_PSI, text + "sigmoid.")]


def coarse_time(run: Run) -> list[Diagnostic]:
    return timing.diagnose(run.clock, run.steps) if run.system.may_read_time else []


def missed_tables(run: Run) -> list[Diagnostic]:
    text = (
        "A Schedule has a pulse or a peak that falls between two steps. Lower dt (now {dt:g}), or "
        "use Adaptive, which stops at each of its times."
    )
    steps = run.clock.start, run.clock.tick, run.steps
    return [Diagnostic(table._is_missed_by(*steps), text) for table in run.system.tables()]


def lost_to_rounding(run: Run) -> list[Diagnostic]:
    """A steady supply is rounded alike at every step, so that its errors add up."""
    name = run.system.pde._supply
    supply = run.system.values.get(name)
    if isinstance(supply, Schedule) and is_table(supply):
        supply = supply.values.to(run.u).abs().amax()
    if run.u.dtype != torch.float32 or not isinstance(supply, Tensor):
        return []
    gain = run.dt * run.system.grid.peak(supply.abs())
    least = _LEAST_GAIN * torch.finfo(torch.float32).eps * run.system.grid.peak(run.u.abs())
    text = (
        f"The {name} adds so little in one step that float32 rounds much of it away. Pass the "
        "state in float64, or raise dt (now {dt:g})."
    )
    return [Diagnostic(((gain > 0) & (gain < least) & (run.dt > 2 * timing.IDLE_DT)).any(), text)]


def fast_flow(run: Run) -> list[Diagnostic]:
    """Advection is explicit. Past one voxel per step, diffusion must damp what that excites."""
    if "velocity" not in run.system.traits.vectors:
        return []
    grid = run.system.grid
    c = run.system.coefficients(run.u, run.t)
    speeds = zip(c.velocity.abs().split(1, 1), grid.spacing, strict=True)
    crossed = run.dt * grid.peak(total([speed / h for speed, h in speeds]))
    k2 = 1 / (run.dt * c.peak.velocity).clamp(min=min(grid.spacing) / 2) ** 2
    wave = grid.of_modes([k2 / grid.ndim] * grid.ndim)
    is_undamped = (run.dt * run.system.symbol_on(wave, run.u, c)).abs() < 0.5
    text = "The velocity carries the state more than a voxel in one step. Lower dt (now {dt:g})."
    return [Diagnostic(((crossed > 1.001) & is_undamped).any(), text)]


def uneven_coefficients(run: Run) -> list[Diagnostic]:
    """A spectral step smooths each change as if the largest coefficient held everywhere.

    Where the true one is r times smaller, that errs by about r/steps.
    """
    grid = run.system.grid
    contrast = _MASK_CONTRAST if run.traits.controls_error else max(_LEAST_CONTRAST, run.steps / 4)
    schemes = "The steps of BDF2" if run.traits.controls_error else "IMEX and ETDRK"
    found = []
    if (mask := grid.confinement) is not None:
        text = (
            "IMEX and ETDRK are not local: they move the state across the surface of a mask, and "
            "do not conserve it within. Use RKC."
        )
        found.append(Diagnostic((mask.psi < 0.99 * grid.peak(mask.psi)).any(), text))
    for name, field in _fields_in_symbol(run):
        is_slow = field.abs() * contrast < grid.peak(field.abs())
        text = (
            f"{name} is a mask, or varies by more than a factor of {contrast:.0f}. {schemes} "
            "are not local: they move the state into voxels that are solid or slow, "
            "whatever the startup. Use RKC."
        )
        found.append(Diagnostic((grid.mean(is_slow.to(run.u.dtype)) >= _SLOW_SHARE).any(), text))
    if not found:
        return []
    c = run.system.coefficients(run.u, run.t)
    stiffest = run.system.symbol_on(grid.finest_mode(), run.u, c)
    filters = (run.dt * stiffest).abs().amax() > _UNFILTERED
    return [Diagnostic(each.applies & filters, each.message) for each in found]


def _fields_in_symbol(run: Run) -> list[tuple[str, Tensor]]:
    system = run.system
    found = []
    for name in run.probe.in_symbol:
        value = None if name in system.traits.vectors else system.values.get(name)
        if name in system.traits.matrices:
            value = matrix_norm(value, run.u.shape[1]) if isinstance(value, Tensor) else None
        elif callable(value) and not is_pointwise(value):  # it may hide a field
            level = system.grid.mean(run.u) + torch.zeros_like(run.u)
            value = getattr(system.coefficients(level, run.t), name)
        found.append((name, value))
    walls = [wall for pair in system.grid.walls for wall in pair or ()]
    found += [("A wall's transfer", wall.transfer) for wall in walls]
    return [(name, x) for name, x in found if isinstance(x, Tensor) and not is_uniform(x)]


def fast_growth(run: Run) -> list[Diagnostic]:
    """IMEX multiplies a mode that grows at the rate S by 1/(1 − dt·S), which has a pole."""
    system = run.system
    if system.pde._is_built_in:
        return []
    growth = run.dt * torch.real(system.stabilised(system.symbol(run.u, run.t)))
    text = "Some modes of the symbol grow too fast for IMEX. Lower dt (now {dt:g}), or use ETDRK."
    return [Diagnostic((growth >= 1).any(), text)]


def fast_reaction(run: Run) -> list[Diagnostic]:
    """A spectral step takes reactions explicitly, which is stable up to dt·rate = reach."""
    if not run.traits.has_stages:  # then it shows as swings, and a source must run once a step
        return []
    c = run.system.coefficients(run.u, run.t)
    try:
        rate = run.system.pde._explicit_decay(run.u, run.system.grid, c)
    except RuntimeError:  # a source need not be differentiable
        return []
    text = (
        "The reactions are faster than a step, and IMEX and ETDRK take them explicitly. Lower dt "
        "(now {dt:g}), or use RKC."
    )
    return [] if rate is None else [Diagnostic((run.dt * rate).amax() > run.traits.reach, text)]


def past_the_limit(run: Run) -> list[Diagnostic]:
    """For an explicit step in a user's compiled graph, which cannot refuse it beforehand."""
    if not torch.compiler.is_compiling() or run.traits.reach == math.inf:
        return []
    largest = stiffness(run.system, run.u, run.t, run.dt).prod(1).amax()
    text = "dt={dt:g} is past the stability limit of this stepper. Lower dt, or use IMEX."
    return [Diagnostic(largest > run.traits.reach * (1 + 1e-5), text)]


def fresh_noise(run: Run) -> list[Diagnostic]:
    if not (run.traits.has_stages and run.system.runs_users_code and run.u.numel()):
        return []
    first, second = run.system.rhs(run.u, run.t), run.system.rhs(run.u, run.t)
    text = (
        "A law draws random numbers, and inside torch.compile each stage of a step draws its own, "
        "which weakens the noise. Give the law to the equation's constructor, or use IMEX."
    )
    return [Diagnostic((first - second).abs().amax() > 1e-5 * first.abs().amax(), text)]


def undamped_detail(run: Run) -> list[Diagnostic]:
    """Whether the state holds modes that the equation damps within a fraction of a step.

    Such a mode of amplitude a and decay rate λ has the rate −λa, which gives a. The factor does
    that for z = dt·λ above 1, and fades as z³ below, like the error of a second-order step.
    """
    if run.span is None or not run.system.has_spectrum or run.probe.has_noisy_stages:
        return []
    spectra = run.system.grid.spectra
    z = (run.dt * spectra.fit(run.system.symbol(run.u, run.t))).abs()
    residue = spectra.filter(run.system.rhs(run.u, run.t), run.dt / (1 + z) * (z / (1 + z)) ** 2)
    text = (
        "RKC has left fine detail in the state that the equation damps far faster than the "
        "scheme does. A sharp or noisy start has such detail. Lower dt (now {dt:g}){start}."
    )
    return [Diagnostic(residue.abs().amax() > _RESIDUE * run.span, text)]


ANY_SCHEME: tuple[StepCheck, ...] = (impossible_run, negative_coefficients, mask_out_of_range)
ANY_SCHEME += (equation_at_start, coarse_time, negative_schedules, lost_to_rounding)
EXPLICIT = (*ANY_SCHEME, fast_flow, missed_tables, past_the_limit)
SPECTRAL = (*ANY_SCHEME, fast_flow, missed_tables, uneven_coefficients, fast_reaction)
CONTROLLED_SPECTRAL = (*ANY_SCHEME, uneven_coefficients)
