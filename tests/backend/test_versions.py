"""Every stepper and solver compiles on this torch, and then agrees with its eager form."""

from functools import partial

import pytest
import torch
from torch._dynamo.utils import counters

import evoxels_nn as enn
from evoxels_nn.backend.compile import costs
from evoxels_nn.cli import main
from evoxels_nn.fields import samples
from tests.helpers import EQUATIONS, LOCAL_EQUATIONS, make_equation, state_for

pytestmark = [
    pytest.mark.compiles,
    pytest.mark.usefixtures("fresh_policy"),
    pytest.mark.filterwarnings("error:Running eagerly"),
    pytest.mark.filterwarnings("ignore::evoxels_nn.AccuracyWarning"),  # of a sharp start
]
STEPPERS = {
    "IMEX": partial(enn.IMEX, dt=0.5),
    "ETDRK": partial(enn.ETDRK, dt=0.5),
    "RungeKutta": partial(enn.RungeKutta, dt=0.002, order=2),
    "RKC": partial(enn.RKC, dt=0.02),
    "Adaptive": partial(enn.Adaptive, dt=0.004),
}
SOLVERS = {
    "Tortuosity": partial(enn.Tortuosity, rtol=1e-6),
    "EffectiveTensor": partial(enn.EffectiveTensor, rtol=1e-6),
    "ElectrodeTortuosity": partial(enn.ElectrodeTortuosity, rtol=1e-6),
    "Impedance": partial(enn.Impedance, [0.01, 1.0], rtol=1e-6),
    "EffectiveStiffness": partial(enn.EffectiveStiffness, rtol=1e-6),
}


@pytest.fixture
def pores():
    """A crop of the cathode. A trial must not be skipped, so without it a random field serves."""
    cathode, shape = samples.SAMPLES["nmc_cathode"], (10, 12, 19)
    if not cathode.is_intact_at(samples.place_of(cathode)):
        return enn.synthetic.gaussian_field(shape, 0.6, 2.0).tensor()
    return enn.datasets.load("nmc_cathode", crop=[(40, 40 + n) for n in shape]).tensor(phase=0)


def assert_compiles_and_agrees(make, u, parameters=()):
    """`make(compiled=...)` gives the layer. Errors count against the largest entry."""
    before, outcomes = counters["stats"]["unique_graphs"], []
    for compiled in (True, False):
        torch.manual_seed(0)
        start = u.clone().requires_grad_()
        result = make(compiled=compiled)(start)
        loss = (result.square() * torch.rand_like(result)).sum().real
        outcomes.append([result, *torch.autograd.grad(loss, [start, *parameters])])
    assert counters["stats"]["unique_graphs"] > before
    for ours, eager in zip(*outcomes, strict=True):
        assert (ours - eager).abs().max() < 1e-4 * eager.abs().max()


@pytest.mark.parametrize("name", STEPPERS)
def test_each_stepper(name, pores, device):
    rate = torch.nn.Parameter(torch.tensor(1.0, device=device))
    pde = enn.CahnHilliard(diffusivity=rate, bc=("neumann", "periodic", "periodic"))

    def rollout(compiled):
        return enn.Rollout(STEPPERS[name](pde, compiled=compiled), 4)

    assert_compiles_and_agrees(rollout, 0.1 + 0.8 * pores.to(device), [rate])


@pytest.mark.parametrize("name", SOLVERS)
def test_each_solver(name, pores, device):
    section = pores[..., 0, :, :].to(device, torch.float64)
    assert_compiles_and_agrees(SOLVERS[name], 0.2 + 0.8 * section)


@pytest.mark.usefixtures("traced_only")
@pytest.mark.parametrize("name", [*EQUATIONS, *LOCAL_EQUATIONS])
def test_each_equation_is_traced(name):
    pde = make_equation(name, bc=("neumann", "periodic"))
    stepper = enn.IMEX if name in EQUATIONS else partial(enn.RungeKutta, order=1)
    assert_compiles_and_agrees(partial(stepper, pde, 0.05), state_for(pde, 2))


@pytest.mark.usefixtures("traced_only")
@pytest.mark.parametrize(
    "options",
    [
        {"temperature": 1e-4},
        {"bc": (enn.Robin(0.3, 0.5), enn.Dirichlet(0.4))},
        {"free_energy": enn.laws.Legendre([0.0, 0, 1, 0, 1])},
    ],
    ids=["noise", "open walls", "law"],
)
@pytest.mark.parametrize("path", ["native", "portable"])
def test_each_option_is_traced(options, path, request):
    if path == "portable":
        request.getfixturevalue("portable_path")
    pde = enn.CahnHilliard(**options)
    assert_compiles_and_agrees(partial(enn.IMEX, pde, 0.05), state_for(pde, 1))


@pytest.mark.usefixtures("traced_only")
def test_a_long_simulation_compiles_by_itself(pores, tmp_path, monkeypatch):
    monkeypatch.setattr(costs, "BREAK_EVEN", 10 * costs.eager_work(pores))
    enn.VoxelFields(pores.byte()).save(tmp_path / "scan.tif")
    before = counters["stats"]["unique_graphs"]
    line = ["simulate", str(tmp_path / "scan.tif"), "--phase=1", "--steps=20"]
    assert main([*line, f"--out={tmp_path / 'run'}"]) == 0
    assert counters["stats"]["unique_graphs"] > before
