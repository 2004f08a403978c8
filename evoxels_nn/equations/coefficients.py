"""The one mechanism behind every coefficient."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from evoxels_nn.backend import hooks
from evoxels_nn.equations import components
from evoxels_nn.errors import warn_of_assumption, warn_of_inaccuracy
from evoxels_nn.grid import Faces, Grid
from evoxels_nn.grid.domain import Domain
from evoxels_nn.inputs import broadcastable, is_number
from evoxels_nn.laws import signatures
from evoxels_nn.laws.base import Law, differentiate, is_pointwise
from evoxels_nn.laws.schedule import Schedule

Coefficient = float | list[float] | Tensor | nn.Module | Callable[..., Any] | None
Resolved = Tensor | Callable[..., Any]
TAKES_TIME = ("source", "flux")
CHOOSE_CONFINED = "To choose, set is_confined = True or False in the class."


def resolve(name: str, value: Any, u: Tensor) -> Resolved:
    """Bring a coefficient to the state's dtype, device and axes. Laws pass unchanged."""
    if callable(value):
        return value
    if isinstance(value, (list, tuple)):
        if len(value) != u.shape[1] or not all(is_number(entry) for entry in value):
            raise ValueError(
                f"{name} is a list, which must hold one number for each of the {u.shape[1]} "
                "channels. For one value per sample, pass a tensor of shape (batch,)."
            )
        entries = torch.stack([broadcastable(name, entry, u) for entry in value])
        return entries.view([1, -1] + [1] * (u.ndim - 2))
    if is_number(value) and u.dtype != torch.float64 and 0 < abs(value) < torch.finfo(u.dtype).tiny:
        raise ValueError(
            f"{name} is {value:g}, which {u.dtype} cannot hold. Count in smaller units, or pass "
            "the state in float64."
        )
    return broadcastable(name, value, u)


def takes_time(law: Any, by_default: bool) -> bool:
    """A source is called with the time `by_default`, and any other law if it asks for that."""
    if not callable(law) or isinstance(law, Schedule) or is_pointwise(law):
        return False
    return signatures.has_room_for_time(law) if by_default else signatures.asks_for_time(law)


def check_law(name: str, law: Any) -> None:
    if isinstance(law, Schedule) or is_pointwise(law):
        return
    names = signatures.open_arguments(law)
    if len(names) == 1 and names[0] in signatures.NAMES_OF_TIME:
        _warn_of_state_as_time(name, names[0])


@hooks.fixed_in_graphs
def _warn_of_state_as_time(name: str, argument: str) -> bool:
    warn_of_inaccuracy(
        f"The only argument of the {name} law is called {argument}, but it gets the state. For a "
        f"function of time, pass enn.Schedule(lambda {argument}: ...). Otherwise call it u."
    )
    return True


@hooks.fixed_in_graphs
def _warn_of_late_read() -> bool:
    text = "The equation now reads its mask, which it did not in a first trial. So the mask"
    warn_of_assumption(f"{text} confines the grid as well. {CHOOSE_CONFINED}")
    return True


class Traits(NamedTuple):
    """What an equation knows of its coefficients, by name."""

    unsigned: tuple[str, ...] = ()  # never negative
    timed: tuple[str, ...] = TAKES_TIME  # laws that are called with the time
    vectors: tuple[str, ...] = ()
    matrices: tuple[str, ...] = ()
    is_mask_unread: bool = False  # in a trial, so that it confines the grid

    def with_unread_mask(self) -> "Traits":
        return Traits(self.unsigned, self.timed, self.vectors, self.matrices, True)


def unless(given: dict[str, Any], **neutral: float) -> dict[str, Any]:
    """Set to `None` the coefficients given as the plain number that switches their term off."""
    off = [
        name for name, value in neutral.items() if is_number(given[name]) and given[name] == value
    ]
    return {name: None if name in off else value for name, value in given.items()}


def peak(value: Tensor) -> Tensor:
    """`Grid.peak` for a volume that is not split."""
    return Domain().peak(value)


def is_uniform(value: Tensor) -> bool:
    return all(n == 1 for n in value.shape[2:])


class _View:
    def __init__(self, read: Callable[[str], Any]) -> None:
        self._read = read

    def __getattr__(self, name: str) -> Any:
        return self._read(name)


class Coefficients:
    """An equation's coefficients at one state and time, whatever form they were given in.

    | expression | meaning |
    |---|---|
    | `c.rate` | the value in every cell; a law is evaluated at the state, and `None` is 0 |
    | `c.faces.rate` | the value on faces: see `Grid.harmonic`; laws at the face's state |
    | `c.peak.rate` | the peak in each sample and channel, for symbols; a smooth one in a step |
    | `c.derivative.rate` | the derivative of a law, or of its sum if it sees neighbours |
    | `"rate" in c` | whether it is other than `None` |

    Of a vector, `c.faces` gives the component across each face. A matrix has `times(x)`.
    """

    def __init__(
        self,
        values: dict[str, Resolved | None],
        u: Tensor,
        t: Tensor,
        grid: Grid,
        traits: Traits = Traits(),  # noqa: B008
        peaks_read: list[str] | None = None,
        smooths: bool = False,
    ) -> None:
        self._values, self._u, self._t, self._grid = values, u, t, grid
        self._traits, self._peaks_read, self._smooths = traits, peaks_read, smooths

    def at(self, u: Tensor) -> "Coefficients":
        """The same coefficients, with laws evaluated at `u` in place of the state."""
        options = self._traits, self._peaks_read, self._smooths
        return Coefficients(self._values, u, self._t, self._grid, *options)

    def __contains__(self, name: str) -> bool:
        return self._values.get(name) is not None

    def __getattr__(self, name: str) -> Any:
        value = self._evaluate(name, self._u)
        return components.Matrix(value) if name in self._traits.matrices else value

    @property
    def faces(self) -> Any:
        return _View(self._on_faces)

    @property
    def peak(self) -> Any:
        return _View(self._peak)

    @property
    def derivative(self) -> Any:
        return _View(self._derivative)

    def _is_law(self, name: str) -> bool:
        """Whether it is a function of the state."""
        return callable(self._values.get(name)) and not isinstance(self._values[name], Schedule)

    def _is_pointwise(self, name: str) -> bool:
        return is_pointwise(self._values.get(name))

    def _is_constant(self, name: str) -> bool:
        return isinstance(self._values.get(name), Tensor)

    def _given(self, name: str) -> Resolved | None:
        """A schedule counts as the constant that it gives now."""
        if name.startswith("_") or name not in self._values:
            raise AttributeError(
                f"No coefficient {name!r}. Pass it by keyword to Equation.__init__."
            )
        if name == "mask" and self._traits.is_mask_unread:
            _warn_of_late_read()
        given = self._values[name]
        return self._shaped(name, given(self._t), self._u) if isinstance(given, Schedule) else given

    def _evaluate(self, name: str, u: Tensor) -> Tensor:
        given = self._given(name)
        if isinstance(given, Tensor):
            return given
        value: Any = 0.0
        if given is not None:
            value = given(u, self._t) if name in self._traits.timed else given(u)
        return self._shaped(name, value, u)

    def _shaped(self, name: str, value: Any, u: Tensor) -> Tensor:
        if name in self._traits.vectors:
            return components.as_vector(name, value, u)
        if name in self._traits.matrices:
            return components.as_matrix(name, value, u)
        if isinstance(value, Tensor) and value.ndim == u.ndim - 2:  # a function of position alone
            value = value[None, None]
        return broadcastable(f"The result of the {name} law", value, u)

    def _seen_from_cells(self, name: str) -> Faces:
        faces = self._grid.to_faces(self._u)
        return faces.map_sides(lambda u: self._evaluate(name, u).expand_as(u))

    def _on_faces(self, name: str) -> Faces | Tensor | components.Matrix:
        given = self._given(name)
        if name in self._traits.vectors:
            return components.normal_components(self._evaluate(name, self._u), self._grid)
        if name in self._traits.matrices:
            return components.Matrix(self._matrix_on_faces(name))
        if is_pointwise(given):
            return self._seen_from_cells(name)
        may_change_sign = name not in self._traits.unsigned
        if callable(given):
            # It may depend on position or neighbours too. Then a face's two cells disagree, and
            # their mean keeps the flux conservative. Where they agree, it changes nothing.
            return self._grid.harmonic(self._seen_from_cells(name), may_change_sign)
        value = self._evaluate(name, self._u)
        return value if is_uniform(value) else self._grid.harmonic(value, may_change_sign)

    def _matrix_on_faces(self, name: str) -> Faces | Tensor:
        if not self._is_law(name):
            return components.on_faces(self._evaluate(name, self._u), self._grid)
        ones = torch.ones_like(self._u[:, :1])
        faces = self._grid.to_faces(self._u).map_sides(lambda u: self._evaluate(name, u) * ones)
        faces.may_disagree = True  # the law may see the position
        return faces

    def _peak(self, name: str) -> Tensor:
        if self._peaks_read is not None:
            self._peaks_read.append(name)
        value = self._evaluate(name, self._u)
        if name in self._traits.vectors:
            value = self._grid.norm(value.split(1, 1))
        elif name in self._traits.matrices:
            faces = self._matrix_on_faces(name)
            seen = [value, *(faces.high if isinstance(faces, Faces) else ())]
            norms = [components.matrix_norm(each, self._u.shape[1]) for each in seen]
            value = reduce(torch.maximum, norms)
        elif self._is_law(name):
            # On a sharp image a mobility can vanish in every cell and yet peak on the faces.
            value = reduce(torch.maximum, self._seen_from_cells(name).high, value)
        if is_uniform(value):
            return self._grid.peak(value)
        return self._peak_over_space(name, self._grid.inside(value))

    def _peak_over_space(self, name: str, value: Tensor) -> Tensor:
        """That of a field is smooth in a spectral step, or one voxel would get all the gradient."""
        grid = self._grid
        if not self._smooths or is_pointwise(self._values[name]):
            return grid.peak(value)
        smooth = grid.smooth_peak(value)
        if not self._is_law(name):
            return smooth
        return torch.where(self._holds_field(name), smooth, grid.peak(value))

    def _holds_field(self, name: str) -> Tensor:
        """Whether a law varies in space even where the state does not."""
        grid, u = self._grid, self._u.detach()
        value = self._evaluate(name, grid.mean(u) + torch.zeros_like(u)).detach()
        high, low = grid.peak(value), -grid.peak(-value)
        varies = high - low > 1e-5 * high.abs()
        return varies.any(1, keepdim=True) if varies.ndim else varies

    def _derivative(self, name: str) -> Tensor:
        given = self._given(name)
        if not callable(given):
            return torch.zeros_like(self._u)
        is_inherited = isinstance(given, Law) and type(given).derivative is Law.derivative
        if hasattr(given, "derivative") and not is_inherited:
            is_timed = name in self._traits.timed and signatures.asks_for_time(given.derivative)
            return given.derivative(self._u, self._t) if is_timed else given.derivative(self._u)
        return differentiate(
            lambda u: self._evaluate(name, u) + torch.zeros_like(u[:, :1]), self._u
        )
