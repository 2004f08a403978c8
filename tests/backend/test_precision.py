"""TF32, imitated on any device: while torch's switch is on, products keep 10 bits of a factor."""

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

import evoxels_nn as enn
from evoxels_nn.backend import precision

pytestmark = [pytest.mark.versions, pytest.mark.usefixtures("portable_path", "_default_switches")]
aten, backends = torch.ops.aten, torch.backends
SWITCHES = (backends.cuda.matmul, backends.mkldnn.matmul, backends.cudnn.conv, backends.cudnn.rnn)


def cut(x):
    if x.dtype != torch.float32:
        return x
    return ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


class TF32(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        is_product = function.overloadpacket in (aten.mm, aten.bmm, aten.addmm, aten.baddbmm)
        if is_product and backends.cuda.matmul.fp32_precision == "tf32":
            args = tree_map_only(torch.Tensor, cut, args)
        return function(*args, **(kwargs or {}))


@pytest.fixture
def _default_switches():
    yield
    backends.fp32_precision = "none"
    torch.set_float32_matmul_precision("highest")
    backends.cuda.matmul.fp32_precision = backends.mkldnn.matmul.fp32_precision = "none"
    backends.cudnn.allow_tf32 = True


def steps(pde, dt, stepper=enn.IMEX):
    return enn.Rollout(stepper(pde, dt, compiled=False), 3)


class OwnProduct(enn.ReactionDiffusion):
    def __init__(self):
        mixing = torch.rand(8, 8) / 8
        super().__init__(source=lambda u, t: u @ mixing)


def many_phases(u):
    gamma = 1 + torch.rand(12, 12)
    phases = torch.cat([u.roll(k, 2) for k in range(12)], 1).softmax(1)
    return steps(enn.MultiPhaseField(12, gamma=gamma + gamma.T), 0.01)(phases)


LAYERS = {
    "closed walls": lambda: steps(enn.ReactionDiffusion(bc="neumann"), 10.0),
    "Robin": lambda: steps(enn.ReactionDiffusion(bc=enn.Robin(1e-4, 0.5)), 1000.0),
    "Robin, ETDRK": lambda: steps(enn.ReactionDiffusion(bc=enn.Robin(0.1, 0.5)), 9.0, enn.ETDRK),
    "neural law": lambda: steps(enn.CahnHilliard(free_energy=enn.laws.Neural()), 0.01),
    "neural law alone": enn.laws.Neural,
    "neural energy": lambda: enn.CahnHilliard(free_energy=enn.laws.Neural()).energy,
    "own product": lambda: steps(OwnProduct(), 0.1),
    "many phases": lambda: many_phases,
    "Blur": enn.training.Blur,
    "chords": lambda: lambda u: enn.ChordLengths().distribution(u)[1],
    "tortuosity": enn.Tortuosity,
    "impedance": lambda: lambda u: torch.view_as_real(enn.Impedance([0.1, 1.0])(u)),
    "permeability": enn.Permeability,
    "stiffness": enn.EffectiveStiffness,
    "stress": lambda: lambda u: enn.EffectiveStiffness().solve(u).stress_under(0),
}


def value_and_gradient(make, matmul_precision):
    torch.manual_seed(0)
    torch.set_float32_matmul_precision(matmul_precision)
    u = 0.1 + 0.8 * enn.synthetic.gaussian_field((7, 8), 0.7, 1.0).tensor() + torch.rand(7, 8) / 20
    with TF32():
        value = make()(u.requires_grad_())
        if not value.requires_grad:
            return [value]
        return [value, *torch.autograd.grad(value, u, torch.rand_like(value))]


def change_by_tf32(make):
    exact, rounded = (value_and_gradient(make, each) for each in ("highest", "high"))
    assert torch.get_float32_matmul_precision() == "high"
    return max((a - b).abs().max() / a.abs().max() for a, b in zip(exact, rounded, strict=True))


@pytest.mark.filterwarnings("ignore::evoxels_nn.AccuracyWarning")  # of samples this small
@pytest.mark.parametrize("name", LAYERS)
def test_tf32_changes_no_result_and_no_gradient(name):
    is_in_float64 = name in ("neural law alone", "chords")  # whose products then round otherwise
    assert change_by_tf32(LAYERS[name]) <= (2e-6 if is_in_float64 else 0)


def test_tf32_still_reaches_a_network_beside_a_solver():
    def model():
        return nn.Sequential(LAYERS["Robin, ETDRK"](), nn.Linear(8, 8))

    assert change_by_tf32(model) > 2e-5


def test_a_compiled_model_keeps_the_products_of_its_solver_exact():
    step = enn.IMEX(enn.ReactionDiffusion(enn.laws.Neural(), bc=enn.Robin(0.1, 0.5)), 0.1)
    u, graphs = torch.rand(1, 1, 7, 8), []
    expected = step(u)
    torch.set_float32_matmul_precision("high")
    torch.compiler.reset()

    def keep(graph, _):
        graphs.append(graph)
        return graph

    torch.testing.assert_close(torch.compile(step, backend=keep, fullgraph=True)(u), expected)
    nodes = graphs[0].graph.nodes
    products = [node for node in nodes if node.target in (torch.matmul, nn.functional.linear)]
    assert {node.meta["example_value"].dtype for node in products} == {torch.float64}


@pytest.mark.parametrize(
    "switch_on",
    [
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
        lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32"),
        lambda: setattr(backends, "fp32_precision", "tf32"),
        lambda: None,
    ],
)
def test_every_switch_is_off_within_and_as_before_afterwards(switch_on):
    switch_on()
    before = [switch.fp32_precision for switch in SWITCHES]
    with precision._exact_products(with_cudnn=True):
        assert {switch.fp32_precision for switch in SWITCHES} == {"ieee"}
        assert not backends.cuda.matmul.allow_tf32  # it raises if old and new switches disagree
    assert [switch.fp32_precision for switch in SWITCHES] == before
