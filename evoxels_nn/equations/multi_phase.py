"""Many phases or grains that meet at junctions."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from evoxels_nn.distributed.split_call import on_each_slab
from evoxels_nn.equations.coefficients import Coefficient, Coefficients, Resolved, is_uniform
from evoxels_nn.equations.definition import Extremes
from evoxels_nn.equations.phase_field import PhaseField
from evoxels_nn.grid import Grid
from evoxels_nn.grid.arithmetic import safe_sqrt
from evoxels_nn.grid.boundaries import BoundarySpec
from evoxels_nn.inputs import Spacing, as_count, has_data, is_split

# The share of the local activity below which a phase fades out. With much less, the faint tail of
# a distant grain grows into a false phase on moving interfaces.
_TRACE = 0.015
_FEW = 8  # phases, beyond which a matrix product beats a sum of columns
_TINY = 1e-20


class ManyPhases(PhaseField, built_in=True):
    """The equation for one channel per phase, however the phases are stored."""

    signs: ClassVar = {"epsilon": "positive", "gamma": "non-negative", "mobility": "non-negative"}
    _in_symbol = ("gamma", "mobility")

    def rhs(self, phi: Tensor, t: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        mu = _potential(phi, grid, c)
        present = _presence(phi, grid) if phi.shape[1] > 2 else torch.ones_like(phi)
        rate = _exchange(present, mu, c) / (_sum(present) + _TINY)
        if "bulk_energies" in c:
            steep = present * safe_sqrt(grid.squared_gradient(phi))
            rate = rate + 2 * _exchange(steep, c.bulk_energies, c) / (_sum(steep) + _TINY)
        return rate

    def symbol(self, phi: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        # One symbol for all phases, so that the filter keeps their sum.
        return -_over_phases(c.peak.mobility) * _over_phases(c.peak.gamma) * grid.k2

    def reaction_rate(self, phi: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        return c.mobility * c.gamma * 9 / c.epsilon**2

    def overshoots(
        self, start: Extremes, first: Extremes, ever: Extremes, grid: Grid, c: Coefficients
    ) -> Tensor | None:
        return self._leaves_unit_range(start, ever, 0.15) if grid.is_sealed else None

    def _energy_density(self, phi: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        crossed = grid.gradient(phi).map_sides(
            lambda slope: slope * _over_others("gamma", slope, c)
        )
        g1, g2 = _over_others("gamma", phi, c), _over_others("gamma", phi**2, c)
        wells = phi * (g1 * (1 - 7 * _sum(phi**2) + 8 * phi + 4 * phi**2) - 4 * phi * g2) / 12
        return 9 / c.epsilon * wells - c.epsilon / 2 * grid.sum_to_cells(crossed)


class MultiPhaseField(ManyPhases, built_in=True):
    """∂φα/∂t = −Σβ Mαβ/(εÑ)·(δF/δφα − δF/δφβ), summed over the Ñ locally present phases.

    The state is `(batch, phases, *space)` and sums to 1 over phases. With two it equals
    `AllenCahn`. docs/equations.md gives F and says what counts as present.

    Args:
        phases: how many there are.
        epsilon: ε, the interface width, in the unit of `spacing`.
        gamma: γαβ, the interfacial energies: one coefficient for all pairs, or a symmetric matrix
            `(phases, phases)` or `(batch, phases, phases)`, whose diagonal is ignored.
        mobility: Mαβ, in the same forms.
        bulk_energies: one per phase, as a list, `(phases,)`, `(batch, phases)` or a field. An
            interface moves into the higher phase at Mαβ times the difference.
        spacing: the voxel size.
        bc: the conditions on every φα.

    >>> pde = enn.MultiPhaseField(5)
    >>> phi = pde.from_labels(enn.synthetic.voronoi((32, 32), grains=5).tensor())
    >>> pde.to_labels(enn.IMEX(pde, dt=0.5)(phi)).shape
    torch.Size([1, 1, 32, 32])
    """

    def __init__(
        self,
        phases: int,
        epsilon: Coefficient = 3.0,
        gamma: Coefficient | list[list[float]] = 1.0,
        mobility: Coefficient | list[list[float]] = 1.0,
        bulk_energies: Coefficient = None,
        spacing: Spacing = 1.0,
        bc: BoundarySpec = "periodic",
    ) -> None:
        super().__init__(
            epsilon=epsilon,
            gamma=as_tensor(gamma),
            mobility=as_tensor(mobility),
            bulk_energies=bulk_energies,
            channels=as_count("phases", phases, least=2),
            spacing=spacing,
            bc=bc,
        )
        for name in ("gamma", "mobility"):
            if self._is_matrix(value := getattr(self, name)):
                check_symmetric(name, value)

    @property
    def phases(self) -> int:
        return self.channels

    def _arguments(self) -> dict[str, Any]:
        return {"phases": self.channels}

    def from_labels(self, labels: Tensor, values: Sequence[float] | None = None) -> Tensor:
        """One-hot fractions from `(batch, 1, *space)` labels, `values` or else 0, 1, 2, …."""
        if is_split(labels):
            return on_each_slab(self.from_labels, labels, values)
        check_labels(labels)
        phi = labels == self._label_values(values, labels).view([1, -1] + [1] * (labels.ndim - 2))
        unknown = labels[phi.sum(1, keepdim=True) != 1]
        if len(unknown):
            raise ValueError(
                f"The label {unknown[0].item():g} does not belong to exactly one of the "
                f"{self.phases} phases. Pass each phase's label once in values=."
            )
        return phi.to(torch.float64 if labels.dtype == torch.float64 else torch.float32)

    def to_labels(self, phi: Tensor, values: Sequence[float] | None = None) -> Tensor:
        """The label of the largest fraction, `(batch, 1, *space)`."""
        if is_split(phi):
            return on_each_slab(self.to_labels, phi, values)
        return self._label_values(values, phi)[self.as_state(phi).argmax(1, keepdim=True)]

    def _label_values(self, values: Sequence[float] | None, like: Tensor) -> Tensor:
        table = torch.as_tensor(
            range(self.phases) if values is None else values, device=like.device
        )
        if table.shape != (self.phases,):
            raise ValueError(f"values must list {self.phases} labels, one per phase: {values!r}.")
        return table

    def _is_matrix(self, value: Any) -> bool:
        square = (self.phases, self.phases)
        return isinstance(value, Tensor) and value.ndim <= 3 and value.shape[-2:] == square

    def prepare(self, u: Tensor, grid: Grid, given: dict[str, Any]) -> dict[str, Resolved | None]:
        given, ones = dict(given), [1] * grid.ndim
        matrices: dict[str, Resolved | None] = {}
        for name in ("gamma", "mobility"):
            value, matrices[f"{name}_matrix"] = as_tensor(given[name]), None
            if self._is_matrix(value) and (value.ndim == 2 or len(value) in (1, len(u))):
                pairs = value.to(u).reshape(-1, self.phases, self.phases)
                pairs = (pairs + pairs.mT) / 2 * (1 - torch.eye(self.phases, device=u.device))
                matrices[f"{name}_matrix"] = pairs.view(*pairs.shape, *ones)
                value = pairs.amax((1, 2)).view(-1, 1, *ones)  # what the symbol needs
            given[name] = value
        bulk = given["bulk_energies"]
        if isinstance(bulk, Tensor) and bulk.ndim in (1, 2):
            if bulk.shape[-1] != self.phases:
                raise ValueError(
                    f"bulk_energies has shape {tuple(bulk.shape)}. "
                    f"Give one per phase: ({self.phases},) or (batch, {self.phases})."
                )
            given["bulk_energies"] = bulk.reshape(-1, self.phases, *ones)
        return {**super().prepare(u, grid, given), **matrices}


def as_tensor(value: Any) -> Any:
    nested = isinstance(value, (list, tuple)) and value and isinstance(value[0], (list, tuple))
    return torch.tensor(value, dtype=torch.float64, device="cpu") if nested else value


def check_labels(labels: Tensor) -> None:
    if not isinstance(labels, Tensor) or not 3 <= labels.ndim <= 5 or labels.shape[1] != 1:
        raise ValueError(
            f"from_labels expects a tensor (batch, 1, *space), got {tuple(labels.shape)}. "
            "For a single image, pass torch.as_tensor(labels)[None, None]."
        )


def check_symmetric(name: str, matrix: Tensor) -> None:
    agrees = (matrix - matrix.mT).abs() <= 1e-5 * matrix.abs()
    if has_data(matrix) and not torch.func.debug_unwrap(agrees).all():
        raise ValueError(f"The {name} matrix is not symmetric. Make [i, j] equal [j, i].")


def _sum(x: Tensor) -> Tensor:
    return x.sum(1, keepdim=True)


def _over_phases(x: Tensor) -> Tensor:
    return x.amax(1, keepdim=True) if x.ndim else x


def _over_others(name: str, x: Tensor, c: Coefficients) -> Tensor:
    """Σ over β ≠ α of Kαβ·xβ, for the pairwise coefficient K called `name`."""
    if f"{name}_matrix" in c:
        matrix = getattr(c, f"{name}_matrix")
        if x.shape[1] > _FEW and matrix[0, 0, 0].numel() == 1 and not torch.compiler.is_compiling():
            return (matrix.flatten(2) @ x.flatten(2)).unflatten(2, x.shape[2:])
        columns, phases = matrix.unbind(2), x.split(1, 1)
        result = columns[0] * phases[0]
        for column, phase in zip(
            columns[1:], phases[1:], strict=True
        ):  # a list would hold them all
            result = result + column * phase
        return result
    k = getattr(c, name)
    if k.ndim == 0 or k.shape[1] == 1:
        return k * (_sum(x) - x)
    return (k * _sum(x) + _sum(k * x)) / 2 - k * x  # one value per phase: a pair takes their mean


def _exchange(weight: Tensor, potential: Tensor, c: Coefficients) -> Tensor:
    """Σβ Mαβ·wα·wβ·(μβ − μα), which sums to zero over α."""
    theirs = _over_others("mobility", weight * potential, c)
    return weight * (theirs - potential * _over_others("mobility", weight, c))


def _potential(phi: Tensor, grid: Grid, c: Coefficients) -> Tensor:
    """μ = (δF/δφ)/ε, up to a term common to all phases, which no exchange sees."""
    squares, height = _sum(phi**2), 9 / c.epsilon**2
    is_even = is_uniform(c.epsilon) and is_uniform(c.gamma)
    if is_even and "gamma_matrix" not in c and (c.gamma.ndim == 0 or c.gamma.shape[1] == 1):
        return c.gamma * (height * phi * (squares - phi) - grid.laplacian(phi))
    bend = _over_others("gamma", grid.laplacian(phi), c) if is_even else _uneven_bend(phi, grid, c)
    # ∂W/∂φα, for W = Σ over pairs (a, b) of γ·ab·[1 + 4(a + b) + 2(a − b)² − 7Σφ²]/6
    g1, g2, g3 = (_over_others("gamma", phi**power, c) for power in (1, 2, 3))
    first = g1 * (1 - 7 * squares + 8 * phi + 6 * phi**2) - 7 * phi * _sum(phi * g1)
    return bend + height * (first + g2 * (4 - 8 * phi) + 2 * g3) / 6


def _uneven_bend(phi: Tensor, grid: Grid, c: Coefficients) -> Tensor:
    """Σβ ∇·(εγαβ∇φβ)/ε, where ε or γ varies in space."""
    ones, slope = torch.ones_like(phi[:, :1]), grid.gradient(phi)
    if "gamma_matrix" in c:
        flux = grid.no_flux.to_faces(c.epsilon * ones) * slope
        return _over_others("gamma", grid.divergence(flux), c) / c.epsilon
    k = grid.no_flux.to_faces(c.epsilon * c.gamma * ones)
    flux = (k * slope.map_pure(_sum) + (k * slope).map_pure(_sum)) / 2 - k * slope
    return grid.divergence(flux) / c.epsilon


def _presence(phi: Tensor, grid: Grid) -> Tensor:
    """1 for a phase that takes part here, 0 for one that is neither here nor next door.

    It is smooth between, since a hard count of phases would make the rate jump.
    """
    jumps = grid.squared_gradient(phi) * min(grid.spacing) ** 2
    activity = (phi * (1 - phi)) ** 2 + jumps
    fade = (activity / (_TRACE * _sum(activity) + _TINY)).clamp(max=1)
    return fade * (3 - fade * (3 - fade))
