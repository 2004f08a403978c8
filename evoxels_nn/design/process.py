"""A heat treatment as the variable."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from evoxels_nn.design.parametrisation import Parametrisation, Structure, Wish, as_shape
from evoxels_nn.equations import CahnHilliard
from evoxels_nn.fields import synthetic
from evoxels_nn.inputs import check_choice, check_range, is_number, remembers_arguments
from evoxels_nn.steppers import IMEX, Adaptive, Rollout


class Process(Parametrisation):
    """Spinodal decomposition from noise, with its composition and annealing time as variables.

    Label 1 is where φ ends above ½.

    Args:
        shape: the grid.
        pde: the Cahn–Hilliard equation; by default `CahnHilliard()`.
        composition: the mean of φ to start the search from.
        time: the annealing time to start from.
        learn: coefficients of `pde` to vary as well, by name.
        dt: the longest time step of "imex".
        longest: the limit on the annealing time.
        amplitude: of the noise.
        seed: for the noise.
        method: "imex", or "bdf2" for `Adaptive`, which suits times of many hundred steps.

    >>> variables = enn.design.Process((32, 32), composition=0.4)
    """

    holds_fractions = False
    noise: Tensor

    @remembers_arguments
    def __init__(
        self,
        shape: Sequence[int],
        pde: CahnHilliard | None = None,
        composition: float = 0.5,
        time: float = 100.0,
        learn: Sequence[str] = (),
        dt: float = 1.0,
        longest: float = 2000.0,
        amplitude: float = 0.1,
        seed: int = 0,
        method: str = "imex",
    ) -> None:
        super().__init__()
        if not 0 < composition < 1:
            raise ValueError(f"composition must lie between 0 and 1, got {composition}.")
        check_choice("method", method, ("imex", "bdf2"))
        pde = pde or CahnHilliard()
        self.step = IMEX(pde, dt) if method == "imex" else Adaptive(pde, longest, method)
        self.longest = longest
        starts = {"time": time}
        for name in learn:
            names = self.step.pde.coefficient_names
            numbers = [name for name in names if is_number(getattr(self.step.pde, name))]
            check_choice("coefficient that is a number", name, numbers)
            starts[name] = getattr(self.step.pde, name)
        for name, value in starts.items():
            check_range(name, value, "positive")
        self.logit = nn.Parameter(torch.tensor(composition).logit())
        self.logarithms = nn.ParameterDict(
            {name: nn.Parameter(torch.tensor(math.log(value))) for name, value in starts.items()}
        )
        noise = synthetic.noise(as_shape(shape), 0.0, amplitude, seed).tensor()
        self.register_buffer("noise", noise - noise.mean())

    def anneal(self, refinement: int = 1) -> Tensor:
        """φ at the end of the present process, run with `refinement` times as many steps."""
        values = {name: logarithm.exp() for name, logarithm in self.logarithms.items()}
        time = values.pop("time")
        steps = refinement * math.ceil(time.item() / float(self.step.dt))
        layer = Rollout(self.step._tightened(refinement), steps, startup=2)
        return layer(self.logit.sigmoid() + self.noise, dt=time / steps, **values)

    def forward(self, wish: Wish) -> Structure:
        phi = self.anneal()
        # Relative to the contrast, or growing contrast would look like growing area.
        share = (6 * (phi - 0.5) / (phi.std() + 1e-6)).sigmoid()
        return Structure(torch.cat([1 - share, share], 1), (phi > 0.5).long())

    def constrain(self) -> None:
        self.logarithms["time"].data.clamp_(max=math.log(self.longest))

    def summary(self) -> dict[str, float]:
        values = {name: logarithm.exp().item() for name, logarithm in self.logarithms.items()}
        return {"composition": self.logit.sigmoid().item(), **values}
