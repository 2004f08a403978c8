"""What an equation computes depends on neither the name of its module nor its spelling."""

import sys
import warnings

import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

import evoxels_nn as enn

SOURCE = """
class Squared(enn.Equation):
    def rhs(self, u, t, grid, c):
        return grid.laplacian(u**2)
"""
LIBRARIES = sorted({*sys.stdlib_module_names, "torch", "numpy", "evoxels_nn"})


@given(st.sampled_from(LIBRARIES), st.sampled_from(["", ".models", "_extra"]))
@example("wave", "")
@example("evoxels_nn", ".equations.mine")
def test_the_name_of_a_module_changes_nothing(package, rest):
    names = {"__name__": package + rest, "enn": enn}
    exec(compile(SOURCE, "mine.py", "exec"), names)
    at_rest = torch.full((1, 1, 4), 2.0)
    assert not names["Squared"](bc=enn.Dirichlet(2.0))(at_rest).any()


class Sink:
    def rate(self, u, c):
        return c.mask * u


CONFINED, ORDINARY = [-1, 1, 0, 0], [1, 1, 4, -7]


@pytest.mark.parametrize(
    ("rhs", "expected"),
    [
        (lambda self, u, t, grid, c: grid.laplacian(u), CONFINED),
        (lambda self, u, t, grid, c: grid.laplacian(u) * self.options.get("mask", 1), CONFINED),
        (lambda self, u, t, grid, c: grid.laplacian(u) - c.mask * u, ORDINARY),
        (lambda self, u, t, grid, c: grid.laplacian(u) - getattr(c, self.sink) * u, ORDINARY),
        (lambda self, u, t, grid, c: grid.laplacian(u) - self.helper.rate(u, c), ORDINARY),
        (lambda self, u, t, grid, c: grid.laplacian(u) - getattr(self, self.sink) * u, ORDINARY),
    ],
)
def test_a_mask_confines_unless_it_is_read(rhs, expected):
    members = {"rhs": rhs, "options": {}, "sink": "mask", "helper": Sink()}
    kind = type("Mine", (enn.Equation,), members)
    u, mask = torch.tensor([[[1.0, 0, 0, 4]]]), torch.tensor([[[1.0, 1, 0, 0]]])
    with warnings.catch_warnings(record=True, action="always") as told:
        assert kind(mask=mask)(u).flatten().tolist() == expected
    assert expected is CONFINED or "is_confined" in str(told[0].message)


class Fed(enn.CahnHilliard):
    def forward(self, u, t=0.0, **coefficients):
        return super().forward(u, t, **coefficients) + 0.01


def hooked():
    pde = enn.CahnHilliard()
    pde.register_forward_hook(lambda module, arguments, rate: rate + 0.01)
    return pde


@pytest.mark.parametrize("build", [Fed, hooked])
@pytest.mark.parametrize("stepper", [enn.IMEX, enn.ETDRK, enn.RKC, enn.Adaptive])
def test_steppers_take_the_rate_that_a_call_gives(build, stepper, device):
    u = torch.full((1, 1, 4, 4), 0.5, device=device)
    torch.testing.assert_close(enn.Rollout(stepper(build(), 1.0), 3)(u), u + 0.03)
