"""How an electrode's pores charge: its tortuosity factor and its impedance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.compile.compilation import Compiled
from evoxels_nn.backend.precision import solver_mode
from evoxels_nn.grid.arithmetic import over_space, safe_divide, space_mean
from evoxels_nn.inputs import Spacing, as_axis, as_count, as_state, per_axis
from evoxels_nn.properties.electrode_jobs import Oscillation, SlowCharge
from evoxels_nn.properties.iterative import Iterative
from evoxels_nn.solvers import implicit
from evoxels_nn.solvers.base import Solution


@dataclass(eq=False)
class ElectrodeSolution(Solution):
    """τₑ `(batch,)` or z `(batch, frequencies)`, and the potential behind it.

    >>> enn.Impedance([1, 10]).solve(torch.eye(2)[None, None]).potential.shape
    torch.Size([1, 2, 2, 2])
    """

    _potential: Callable[[], Tensor] = field(repr=False)

    @property
    def potential(self) -> Tensor:
        """In the pores that ions reach, and 0 elsewhere.

        For τₑ it is how far a slow charge lags behind the separator, in units of 1/ω₀, as
        `(batch, 1, *space)`. For z it is the complex amplitude, `(batch, frequencies, *space)`,
        which is 1 at the separator.
        """
        return self._potential()


class _Electrode(Iterative):
    axis: int
    _channels = None

    def _prepare(self, phases: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor, tuple, int]:
        """Pores and capacity times ω₀, with the axis first; ε/L²; the spacing; the axis."""
        name = type(self).__name__
        if phases.shape[1] > 2:
            raise ValueError(
                f"{name} takes the pores, or two channels: pores and active material. It got the "
                f"shape {tuple(phases.shape)}. For a single volume, pass pores[None, None]."
            )
        phases, sample = self._sampled(phases, mask)
        axis = as_axis(self.axis, phases.ndim - 2)
        spacing = list(per_axis(self.spacing, phases.ndim - 2))
        sample.check_prism(axis)
        phases = sample.as_fractions(phases, name)
        pores = phases[:, :1]
        active = phases[:, 1:] if phases.shape[1] == 2 else sample.rest(pores)
        if phases.shape[1] == 2 and (pores + active > 1.5).any():
            raise ValueError(
                f"The two channels of {name} overlap. Give pores, then active material."
            )
        spacing = [h / min(spacing) for h in spacing]
        capacity = pores * _facing(active.clamp(min=0), spacing)
        rate = space_mean(pores) / (pores.shape[2 + axis] * spacing[axis]) ** 2
        capacity = capacity * over_space(safe_divide(rate, space_mean(capacity)), pores)
        turned, lengths = self._axis_first(torch.cat([pores, capacity], 1), axis)
        return turned, rate, tuple(h / min(lengths) for h in lengths), axis


def _facing(active: Tensor, spacing: list[float]) -> Tensor:
    """The area of active material around each voxel, per volume. The box's walls have none."""
    area = torch.zeros_like(active)
    for dim, h in enumerate(spacing, 2):
        links = active.shape[dim] - 1
        for own, other in ((0, 1), (1, 0)):
            area.narrow(dim, own, links).add_(active.narrow(dim, other, links), alpha=1 / h)
    return area


class ElectrodeTortuosity(_Electrode):
    """τₑ = 3ε⟨cu⟩/(L⟨c⟩)², from −∇·(ψ∇u) = c with u = 0 at the separator, at index 0 of `axis`.

    It is the tortuosity factor that a symmetric cell measures (Nguyen et al., 2020), in which dead
    ends count and the far side is closed. c is the area that the pores ψ share with active
    material, per volume. ε counts closed pores too.

    The input is the pores, `(batch, 1, *space)`, where all else is active, or two channels: pores
    and active material. The output is `(batch,)`, and inf if ions reach no active surface. The
    other arguments are those of `EffectiveDiffusivity`.

    >>> slit = torch.tensor([0.0, 1, 1, 0]).expand(1, 1, 10, 4)
    >>> enn.ElectrodeTortuosity()(slit)
    tensor([1.0050])
    """

    def __init__(
        self,
        axis: int = 0,
        spacing: Spacing = 1.0,
        rtol: float = 1e-4,
        warm_start: bool = False,
        max_iterations: int = 10_000,
        compiled: Compiled = "auto",
        mask: Tensor | None = None,
    ) -> None:
        super().__init__(spacing, rtol, warm_start, max_iterations, compiled, mask)
        self.axis = as_count("axis", axis, least=-3)

    def forward(self, phases: Tensor, mask: Tensor | None = None) -> Tensor:
        return self.solve(phases, mask).effective

    @hooks.outside_graphs
    def solve(
        self, phases: Tensor, mask: Tensor | None = None, differentiable: bool = False
    ) -> ElectrodeSolution:
        """τₑ together with the iteration count and the potential, which may be `differentiable`."""
        with solver_mode(phases := as_state(phases, type(self).__name__, None)):
            given, rate, spacing, axis = self._prepare(phases, mask)
            job = SlowCharge(self, spacing)
            solved = self._steady(job, given)
            lag = job.tracked(solved, given) if self._tracks(differentiable, phases) else solved.w
            capacity, energy = solved.effective.unbind(1)
            tau = safe_divide(3 * rate[:, 0] * energy, capacity**2)
            tau = torch.where(capacity > 0, tau, torch.inf).to(phases.dtype)
            potential = partial(torch.movedim, lag, 2, 2 + axis)
            return ElectrodeSolution(tau, solved.iterations, solved.error, potential)


class Impedance(_Electrode):
    """The impedance z = ZεA/L of pores with blocking walls, from ∇·(ψ∇v) = iωcv.

    v = 1 at the separator, at index 0 of `axis`. `frequencies` are ω/ω₀, with ω₀ = ε/(⟨c⟩L²). As
    they fall, the real part of z tends to τₑ/3. The input is that of `ElectrodeTortuosity`. The
    output is complex, `(batch, frequencies)`, and inf if ions reach no active surface.

    `rtol` holds for the real and the imaginary part alike. All frequencies share a few solves, so
    their range sets the cost, and not their number. `warm_start` keeps the slowest of those solves.

    >>> slit = torch.tensor([0.0, 1, 1, 0]).expand(1, 1, 10, 4)
    >>> enn.Impedance([0.01, 100])(slit).real
    tensor([[0.3350, 0.0800]])
    """

    def __init__(
        self,
        frequencies: Sequence[float] | Tensor,
        axis: int = 0,
        spacing: Spacing = 1.0,
        rtol: float = 1e-4,
        warm_start: bool = False,
        max_iterations: int = 10_000,
        compiled: Compiled = "auto",
        mask: Tensor | None = None,
    ) -> None:
        super().__init__(spacing, rtol, warm_start, max_iterations, compiled, mask)
        self.axis = as_count("axis", axis, least=-3)
        self.frequencies = torch.as_tensor(frequencies, dtype=torch.float64).flatten().tolist()
        if not self.frequencies or not all(0 < value < np.inf for value in self.frequencies):
            raise ValueError(
                "frequencies must be positive and finite values of ω/ω₀, such as "
                "torch.logspace(-1, 3, 30). For the limit at 0, use ElectrodeTortuosity."
            )

    @hooks.outside_graphs
    def forward(self, phases: Tensor, mask: Tensor | None = None) -> Tensor:
        is_tracked = isinstance(phases, Tensor) and not hooks.is_untracked(phases)
        return self._solve(phases, mask, is_tracked).effective

    @hooks.outside_graphs
    def solve(
        self, phases: Tensor, mask: Tensor | None = None, differentiable: bool = False
    ) -> ElectrodeSolution:
        """z together with the iteration count and the potentials, which may be `differentiable`."""
        return self._solve(phases, mask, True, differentiable)

    def _solve(
        self, phases: Tensor, mask: Tensor | None, keeps_fields: bool, differentiable: bool = False
    ) -> ElectrodeSolution:
        with solver_mode(phases := as_state(phases, type(self).__name__, None)):
            given, rate, spacing, axis = self._prepare(phases, mask)
            job = Oscillation(self, spacing, self.frequencies, keeps_fields)
            solved = self._steady(job, given)
            real, imaginary = solved.effective.unbind(2)
            size = real**2 + imaginary**2
            parts = [safe_divide(rate * part, size) for part in (real, -imaginary)]
            parts[0] = torch.where(size > 0, parts[0], torch.inf)
            z = torch.complex(*(part.to(phases.dtype) for part in parts))
            tracked = given if self._tracks(differentiable, phases) else None
            potential = partial(_amplitudes, job, solved, axis, z.dtype, tracked)
            return ElectrodeSolution(z, solved.iterations, solved.error, potential)


def _amplitudes(
    job: Oscillation,
    solved: implicit.Solved,
    axis: int,
    dtype: torch.dtype,
    tracked: Tensor | None = None,
) -> Tensor:
    reached, each = (solved.w != 0).any(1, keepdim=True), []
    for number in range(len(job.frequencies)):
        change = job.disturbance(solved.w, solved.carrying, number)
        change = change if tracked is None else job.tracked(change, tracked, number)
        each.append((reached + change).to(dtype))
    return torch.cat(each, 1).movedim(2, 2 + axis)
