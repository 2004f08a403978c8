"""Runge–Kutta–Chebyshev steps: explicit, with a stable range that grows as stages²."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.buffers import pooled
from evoxels_nn.backend.compile.compilation import Compiled, Compiler
from evoxels_nn.equations.base import Equation
from evoxels_nn.equations.system import System
from evoxels_nn.errors import NonFiniteError, blamed
from evoxels_nn.inputs import as_count, check_choice, has_data
from evoxels_nn.steppers.base import Advance, Stepper, rate_of
from evoxels_nn.steppers.checks.base import SchemeTraits
from evoxels_nn.steppers.checks.diagnostics import EXPLICIT, undamped_detail
from evoxels_nn.steppers.checks.stability import check_stable, read_pairs, stiffness

MOST_STAGES = 500  # rounding errors grow as stages²
_SAFETY = 1.1
# Weights of the last change, the one before, the last rate and the first rate; then the time.
Row = tuple[float, float, float, float, float]
_IDLE: Row = (1.0, 0.0, 0.0, 0.0, 0.0)


class RKC(Stepper):
    """A stabilised explicit step of `order` 1 or 2. It uses stencils alone, so nothing leaks.

    With s stages, each one right-hand side, it is stable up to dt·λ ≈ 1.9s² (order 1) or 0.65s²
    (order 2), where λ is the fastest decay rate. With `stages=None` each sample gets as many as it
    needs, which costs one host synchronisation per call, or per step if a coefficient is a law.
    Backpropagation stores every stage. The other arguments are those of `IMEX`.

    >>> step = enn.RKC(enn.ReactionDiffusion(), dt=10.0)
    >>> bool(enn.Rollout(step, steps=2, startup=6)(torch.rand(1, 1, 16, 16)).max() < 0.7)
    True
    """

    def __init__(
        self,
        pde: Equation,
        dt: float | Tensor,
        order: int = 2,
        stages: int | None = None,
        compiled: Compiled = "auto",
    ) -> None:
        super().__init__(pde, dt, compiled)
        check_choice("order", order, (1, 2))
        self.order = order
        self.stages = None if stages is None else as_count("stages", stages, least=order)

    def _traits(self) -> SchemeTraits:
        reach = math.inf if self.stages is None else _tableau(self.order, self.stages)[0]
        return SchemeTraits(EXPLICIT, reach, result_checks=(undamped_detail,))

    def _scheme(
        self, system: System, u: Tensor, t: Tensor, dt: Tensor, compiler: Compiler
    ) -> Advance:
        table = self._table(system, u, t, dt)
        rate = compiler.with_context(rate_of, system, len(table))
        stage = compiler.with_context(_stage, system, len(table))
        has_laws = any(callable(value) for value in system.values.values())
        varies = self.stages is None and (has_laws or system.pde._stiffness_varies)
        return partial(self._advance, rate, stage, None if varies else table, system)

    def _advance(
        self,
        rate: Callable[..., Tensor],
        stage: Callable[..., tuple[Tensor, Tensor]],
        table: Tensor | None,
        system: System,
        u: Tensor,
        t: Tensor,
        dt: Tensor,
    ) -> Tensor:
        """Without a `table`, the stiffness depends on the state and each step finds its own."""
        rows = (self._table(system, u, t, dt) if table is None else table).unbind()
        first_rate = rate(u, t)
        before, change = 0 * first_rate, rows[0][:, 2:3] * dt * first_rate
        point = _sum(u, change)
        for row in rows[1:]:
            latest, point = stage(point, u, t, dt, row, first_rate, before, change)
            before, change = change, latest
        return point

    def _table(self, system: System, u: Tensor, t: Tensor, dt: Tensor) -> Tensor:
        """`(stages, batch, 5, 1, …)`; a sample that needs fewer stages idles through the rest."""
        if self.stages is not None:
            name = f"RKC(order={self.order}, stages={self.stages})"
            check_stable(name, self._traits().reach, system, u, t, dt, "pass stages=None")
            table = _tables(self.order, [self.stages], u)
        elif has_data(u) or torch.compiler.is_compiling():
            table = _table_per_sample(self.order, system, u, t, dt)
        else:  # of meta and fake tensors, only the shapes matter
            table = _tables(self.order, [self.order], u)
        return table.transpose(0, 1).contiguous().unflatten(2, (5, *[1] * (u.ndim - 2)))


def _tables(order: int, counts: list[int], like: Tensor) -> Tensor:
    rows = [_tableau(order, n)[1] + [_IDLE] * (max(counts) - n) for n in counts]
    return torch.tensor(rows, dtype=like.dtype, device=like.device)


@hooks.outside_graphs
def _table_per_sample(order: int, system: System, u: Tensor, t: Tensor, dt: Tensor) -> Tensor:
    """Each sample picks its table on the device, since under `vmap` the host sees those of all."""
    pairs = stiffness(system, u, t, dt)
    numbers = read_pairs(pairs)
    if lost := [i for i, (step, rate) in enumerate(numbers) if not math.isfinite(step * rate)]:
        text = f"The state or a coefficient is not finite. {system.pde._if_not_finite}"
        raise blamed(NonFiniteError(text), lost)
    counts = sorted({_stages_needed(order, *pair, i) for i, pair in enumerate(numbers)}) or [order]
    reaches = [_tableau(order, n)[0] for n in counts[:-1]]
    needed = _SAFETY * pairs[:, :1].double().abs() * pairs[:, 1:].double()
    choice = (torch.tensor(reaches, dtype=torch.float64, device=u.device) < needed).sum(1)
    return _tables(order, counts, u).index_select(0, choice)


def _stages_needed(order: int, step: float, rate: float, sample: int) -> int:
    needed = _SAFETY * abs(step) * rate
    stages = max(order, math.isqrt(int(needed / (2 if order == 1 else 2 / 3))))
    while stages <= MOST_STAGES and _tableau(order, stages)[0] < needed:
        stages += 1
    if stages > MOST_STAGES:
        limit = _tableau(order, MOST_STAGES)[0] / (_SAFETY * rate)
        error = ValueError(
            f"dt={step:g} is past the stability limit of RKC with its {MOST_STAGES} stages, "
            f"which is dt={limit:.4g}. Lower dt, or use IMEX."
        )
        raise blamed(error, [sample])
    return stages


def _tableau(order: int, stages: int) -> tuple[float, list[Row]]:
    """The stable range and the recurrence of Sommeijer, Shampine and Verwer (1998)."""
    w0 = 1 + (0.05 if order == 1 else 2 / 13) / stages**2
    value, slope, bend = [1.0, w0], [0.0, 1.0], [0.0, 0.0]  # Chebyshev polynomials at w0
    for _ in range(stages):
        bend.append(4 * slope[-1] + 2 * w0 * bend[-1] - bend[-2])
        slope.append(2 * value[-1] + 2 * w0 * slope[-1] - slope[-2])
        value.append(2 * w0 * value[-1] - value[-2])
    if order == 1:
        w1, b = value[stages] / slope[stages], [1 / v for v in value]
    else:
        w1 = slope[stages] / bend[stages]
        b = [bend[max(j, 2)] / slope[max(j, 2)] ** 2 for j in range(stages + 1)]
    rows: list[Row] = [(0.0, 0.0, b[1] * w1, 0.0, 0.0)]
    for j in range(2, stages + 1):
        ratio = 2 * b[j] / b[j - 1]
        first = -(1 - b[j - 1] * value[j - 1]) * ratio * w1
        rows.append((ratio * w0, -b[j] / b[j - 2], ratio * w1, first, b[j - 1] * w1 * slope[j - 1]))
    return (1 + w0) / w1, rows


def _stage(
    system: System,
    point: Tensor,
    u: Tensor,
    t: Tensor,
    dt: Tensor,
    row: Tensor,
    first_rate: Tensor,
    before: Tensor,
    change: Tensor,
) -> tuple[Tensor, Tensor]:
    """The next change and the next `point`, which is u + `change`. It uses up `before`.

    Compiled code takes the point as an input, or it would form it anew for every neighbour.
    """
    of_change, of_before, of_rate, of_first, fraction = row.split(1, 1)
    rate = system.rhs(point, system.later(t, fraction * dt))
    is_free = hooks.is_untracked(rate, change, before, first_rate, dt)
    add = Tensor.addcmul_ if is_free else torch.addcmul  # in place, to hold fewer volumes
    latest = add(before.mul_(of_before) if is_free else before * of_before, of_change, change)
    latest = add(add(latest, dt * of_rate, rate), dt * of_first, first_rate)
    del rate
    return latest, _sum(u, latest)


def _sum(u: Tensor, change: Tensor) -> Tensor:
    is_free = hooks.is_untracked(u, change) and u.dtype == change.dtype
    return torch.add(u, change, out=pooled(u)) if is_free else u + change
