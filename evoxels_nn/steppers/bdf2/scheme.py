"""One step of a damped, linearly implicit BDF2, and what is measured to control it.

The history is u and its rate v over the last step. With the step h, the last one h′,
a = 1 + h/(h + h′), and IMEX's right-hand side F, symbol S and transform T:

    Δ = T⁻¹[T[F(u + hv) − (1 − δa)v] / (a − hS)] − δv,    v ← v + Δ,    u ← u + hv.

Where S overstates the equation, as in a bulk without mobility, v would carry on unchecked. δ damps
that, and in return slows a mode down by the share δh|S|.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from evoxels_nn.equations.system import System
from evoxels_nn.grid.arithmetic import over_space
from evoxels_nn.steppers.mass import filtered

DAMPING = 0.05  # δ; at 0.01 a restart has blown up, and 0.1 errs by a third more
# A mode that decays at the rate λ is stable while −hS exceeds ¾hλ − 1. These leave a margin.
IMPLICIT_SHARE, EXPLICIT_REACH = 0.8, 0.9


class Stride(NamedTuple):
    """What one step takes from its controller. Each has a value per sample."""

    end: Tensor  # the time
    length: Tensor  # h, and 0 for a sample that waits
    lead: Tensor  # a
    decay: Tensor  # `(batch, 2·channels, 1, …)`: r and q of the rate r + q·k² that S leaves out


class History(NamedTuple):
    u: Tensor
    rate: Tensor

    def predicted(self, stride: Stride) -> Tensor:
        """Compiled code takes this as an input, or it would form it anew for every neighbour."""
        return torch.addcmul(self.u, stride.length, self.rate)


def change_of_rate(system: System, predicted: Tensor, rate: Tensor, *numbers: Tensor) -> Tensor:
    """Δ, for the `numbers` of a `Stride`."""
    stride = Stride(*numbers)
    residual = torch.addcmul(system.rhs(predicted, stride.end), DAMPING * stride.lead - 1, rate)
    implicit = _implicit_part(system, predicted, stride)
    undamped = filtered(system, residual, 1 / (stride.lead + implicit), 1 / stride.lead)
    is_moving = stride.length.sign().detach()
    return is_moving * torch.add(undamped, rate, alpha=-DAMPING)


def corrected(predicted: Tensor, rate: Tensor, change: Tensor, stride: Stride) -> History:
    return History(torch.addcmul(predicted, stride.length, change), rate + change)


def attempt(
    system: System, predicted: Tensor, rate: Tensor, centre: Tensor, *numbers: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The new history, and `(6, batch, channels)` figures of Δ and of d = u − `centre`.

    Those are the sums of Δ, d, Δ² and d², and the peaks of the squares, in this process.
    """
    change = change_of_rate(system, predicted, rate, *numbers)
    u, rate = corrected(predicted, rate, change, Stride(*numbers))
    space = tuple(range(2, u.ndim))
    fields = change.detach(), u.detach() - centre
    squares = [x.square() for x in fields]
    sums = [x.sum(space) for x in (*fields, *squares)]
    return u, rate, torch.stack([*sums, *[x.amax(space) for x in squares]])


def _implicit_part(system: System, u: Tensor, stride: Stride) -> Tensor:
    """−hS, and more where the decay that S leaves out would make the step unstable."""
    fit = system.grid.spectra.fit
    stiff = -fit(system.smooth_symbol(u, stride.end))
    local, per_k2 = stride.decay.chunk(2, 1)
    whole = stiff + local + per_k2 * fit(system.grid.k2)
    needed = IMPLICIT_SHARE * stride.length * whole - EXPLICIT_REACH
    return torch.maximum(stride.length * stiff, needed).relu()


def stiffness_of_motion(system: System, history: History, t: Tensor) -> Tensor:
    """`(5, batch, channels)`: r and q, the means of |S| and k² over the modes of v, and rms v.

    The modes weigh as they do in the dissipation: by 1/k² if the mass is conserved.
    """
    grid = system.grid
    u, rate = history
    c = system.coefficients(u, t)
    decay = system.pde._decay_beside_symbol(u, grid.at(t, u), c)
    speed = grid.exact_mean(rate.square()).sqrt().to(u.dtype)
    unit = over_space(speed.clamp(min=torch.finfo(u.dtype).tiny), u)
    k2 = grid.k2
    weight = grid.to_spectrum(rate / unit).square()
    if system.pde.conserves_mass:
        weight = weight * torch.where(k2 > 0, 1 / k2, 0.0) / min(grid.spacing) ** 2
    stiff = (-system.symbol_on(grid, u, c)).relu()
    total, *sums = grid.added(torch.stack([(weight * x).flatten(2).sum(2) for x in (1, stiff, k2)]))
    means = [torch.where(total > 0, x / total, 0.0) for x in sums]
    rates = [(x + torch.zeros_like(unit)).flatten(1) for x in decay]
    return torch.stack([*rates, *means, speed]).detach()
