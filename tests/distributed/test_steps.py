"""Equations and steppers on uneven slabs, against one process."""

import pytest
import torch
from torch import nn

import evoxels_nn as enn
from recipes.benchmarks import memory, slabs
from tests.distributed.ranks import assert_agrees, compare, split, whole
from tests.helpers import EQUATIONS, LOCAL_EQUATIONS, make_equation, noise, state_for, tracing_only

pytestmark = pytest.mark.slow

SHAPE = (11, 5, 4)  # in slabs of 6 and 5, or of 4, 4 and 3
F64 = {"dtype": torch.float64}


def number(value):
    return nn.Parameter(torch.tensor(value, **F64))


def built_in(name, bc, shape):
    pde = make_equation(name, shape, bc=bc, spacing=(1.0, 1.2, 0.9)[: len(shape)]).double()
    u = state_for(pde, 2, shape, **F64)
    steppers = [enn.RKC(pde, number(0.05))]
    steppers += [enn.IMEX(pde, number(0.002))] * (name not in LOCAL_EQUATIONS)
    compare(pde, [u])
    for step in steppers:
        compare(enn.Rollout(step, 2, check=False), [u], [step.dt])
    for measure in ("energy", "voltage"):
        if hasattr(pde, measure):
            compare(getattr(pde, measure), [u])


@pytest.mark.parametrize("name", EQUATIONS + LOCAL_EQUATIONS)
def test_every_equation_gives_the_values_and_gradients_of_one_process(two, three, name):
    two(built_in, name, "periodic", SHAPE[:2])
    three(built_in, name, "neumann", SHAPE)


def between_walls(stepper, options, kind):
    value, transfer = number(0.7), nn.Parameter(0.2 + torch.rand(1, 1, 11, 1, 4, **F64))
    on_top = nn.Parameter(torch.rand(1, 1, 1, 5, 4, **F64))
    bc = {
        "periodic": "periodic",
        "mixed": ((enn.Dirichlet(value), enn.Neumann(on_top)), "periodic", enn.Dirichlet(0.4)),
        "robin": (enn.Robin(value, 0.2), enn.Robin(transfer, lambda t: 0.5 + t), "neumann"),
    }[kind]
    pde = enn.CahnHilliard(
        gamma=number(0.9), mobility=enn.laws.Positive(enn.laws.Neural(4)), bc=bc
    ).double()
    layer = enn.Rollout(getattr(enn, stepper)(pde, 1e-3, **options), 2, check=False)
    fields = [noise(2, 1, *SHAPE, amplitude=0.2, **F64), 0.5 + torch.rand(1, 1, *SHAPE, **F64)]
    compare(lambda u, d: layer(u, 0.3, diffusivity=d), fields, list(pde.parameters()))


@pytest.mark.parametrize("kind", ["periodic", "mixed", "robin"])
@pytest.mark.parametrize(
    ("stepper", "options"),
    [("IMEX", {}), ("ETDRK", {"order": 4}), ("RKC", {}), ("RungeKutta", {"order": 2})],
)
def test_every_stepper_learns_numbers_laws_fields_and_walls(ranks, stepper, options, kind):
    ranks(between_walls, stepper, options, kind)


def controlled(bc):
    pde = enn.CahnHilliard(gamma=number(0.9), mobility=0.25, bc=bc)
    layer = enn.Rollout(enn.Adaptive(pde, number(10.0), "bdf2", 1e-3), 2, 1, checkpoint=True)
    compare(layer, [noise(2, 1, *SHAPE, amplitude=0.2, **F64)], list(layer.parameters()), 1e-8)


@pytest.mark.parametrize("bc", ["periodic", "neumann"])
def test_bdf2_takes_the_steps_of_one_process(ranks, bc):
    ranks(controlled, bc)


class Drift(enn.Equation):
    """It uses most of what a grid offers."""

    vector_coefficients = ("velocity",)
    laws = ("potential",)

    def rhs(self, u, t, grid, c):
        carried = c.faces.velocity * grid.upwind(u, c.faces.velocity)
        slope = grid.gradient(u**2).map(torch.tanh)
        rate = grid.divergence(c.faces.diffusivity * slope - carried) - c.derivative.potential
        rate = rate + 0.1 * grid.poisson(u) + grid.derivative(u, 0) * grid.coordinates()[0] / 11
        return rate + grid.mean(u) * grid.peak(u) - grid.integrate(u).view(-1, 1, 1, 1, 1) / 200

    def symbol(self, u, grid, c):
        return -2 * c.peak.diffusivity * grid.k2


def own_equation(bc):
    bc = enn.Dirichlet(0.5) if bc == "dirichlet" else bc
    net = nn.Sequential(nn.Conv3d(1, 3, 1), nn.Softplus(), nn.Conv3d(3, 1, 1, bias=False)).double()
    pde = Drift(velocity=0.0, diffusivity=1.0, potential=net, bc=bc)
    layer = enn.Rollout(enn.IMEX(pde, 0.01), 2)
    steps = 1 + (torch.rand(1, 1, *SHAPE) > 0.5).double()  # whose peak is tied among many voxels
    fields = [noise(2, 1, *SHAPE, amplitude=0.2, **F64), torch.randn(1, 3, *SHAPE, **F64), steps]
    compare(lambda u, v, d: layer(u, velocity=v, diffusivity=d), fields, list(net.parameters()))


@pytest.mark.parametrize("bc", ["periodic", "neumann", "dirichlet"])
def test_a_users_own_equation_needs_no_change(ranks, bc):
    ranks(own_equation, bc)


def checkpointed():
    strength = number(0.01)

    def run(u, field):
        pde = enn.CahnHilliard(source=lambda u, t: strength.exp() * field * (0.5 - u) / 50)
        return enn.Rollout(enn.IMEX(pde, 0.1), 6, every=3, startup=2, checkpoint=True)(u)

    compare(run, [noise(1, 1, *SHAPE, **F64), torch.rand(1, 1, *SHAPE, **F64)], [strength])


def test_closures_get_their_whole_gradient_through_checkpoints(ranks):
    ranks(checkpointed)


def frame_by_frame():
    pde, u = enn.AllenCahn(mobility=number(1.0)), noise(1, 1, *SHAPE, **F64)
    layer = enn.Rollout(enn.IMEX(pde, 0.1), 4, every=2)

    def run(u):
        frames = []
        for frame in layer.frames(u):
            assert isinstance(pde.mobility, nn.Parameter)
            frames.append(frame)
        return frames[0] * frames[1]

    compare(run, [u], [pde.mobility])


def test_frames_come_one_by_one(two):
    two(frame_by_frame)


def second_derivative():
    pde, u, found = enn.CahnHilliard(epsilon=number(2.0)), noise(1, 1, *SHAPE, **F64), []
    for state in (u, split(u)):
        energy = pde.energy(enn.IMEX(pde, 0.1)(state)).square().sum()
        (slope,) = torch.autograd.grad(energy, pde.epsilon, create_graph=True)
        found += torch.autograd.grad(slope, pde.epsilon)
    assert_agrees(found[1], found[0])


def test_second_derivatives_agree(three):
    three(second_derivative)


def labels_and_masks():
    labels = enn.synthetic.voronoi(SHAPE, grains=6).tensor()
    for pde in (enn.GrainGrowth(), enn.GrainGrowth(bc="neumann"), enn.MultiPhaseField(6)):
        state = pde.from_labels(split(labels))
        assert_agrees(state, pde.from_labels(labels), 0)
        assert_agrees(pde.to_labels(state), labels.long(), 0)
    mask, c = torch.rand(1, 1, *SHAPE), torch.rand(2, 1, *SHAPE)
    pde = enn.SmoothedBoundary(split(mask))
    assert_agrees(pde.to_concentration(pde.to_state(split(c))), c, 1e-6)


def test_states_are_made_and_read_slab_by_slab(three):
    three(labels_and_masks)


def heated(bc):
    torch.manual_seed(3)
    pde, u = enn.CahnHilliard(temperature=1e-3, bc=bc), torch.full((1, 1, 17, 12, 12), 0.5, **F64)
    change = whole(enn.IMEX(pde, 1e-3)(split(u))) - u
    return change.numpy(), (enn.IMEX(pde, 1e-3)(u) - u).std().item()


@pytest.mark.parametrize("bc", ["periodic", "neumann"])
def test_thermal_noise_conserves_mass_and_does_not_depend_on_the_ranks(two, three, bc):
    (change, deviation), (other, _) = two(heated, bc)[0], three(heated, bc)[0]
    assert abs(change - other).max() < 1e-14
    assert abs(change.sum()) < 1e-12
    assert change.std() == pytest.approx(deviation, rel=0.1)
    planes = torch.from_numpy(change[0, 0]).flatten(1)
    assert (torch.corrcoef(planes) - torch.eye(17)).abs().max() < 0.45


def compiled(backend):
    from evoxels_nn.backend.compile import compilation

    original = compilation.inductor
    compilation.inductor = original if backend == "inductor" else tracing_only
    try:
        bc = "neumann" if backend == "inductor" else "periodic"
        pde = enn.CahnHilliard(epsilon=nn.Parameter(torch.tensor(3.0)), bc=bc)
        u, outcomes = noise(2, 1, 11, 8, 16, amplitude=0.2), []
        for state, mode in ((u, False), (split(u), True)):
            result = enn.Rollout(enn.IMEX(pde, 0.1, compiled=mode), 3)(state.requires_grad_())
            loss = enn.split_mean((result - 0.5).square())
            outcomes.append([result, *torch.autograd.grad(loss, [state, pde.epsilon])])
    finally:
        compilation.inductor = original
    for theirs, ours in zip(*outcomes, strict=True):
        assert_agrees(ours, theirs, 1e-4)


def test_compiled_steps_agree_in_float32(two, three):
    two(compiled, "inductor")
    three(compiled, "aot_eager")


def without_kernels(*arguments):
    from evoxels_nn.backend.kernels import native

    library, native.library = native.library, lambda: None
    try:
        between_walls(*arguments)
    finally:
        native.library = library


@pytest.mark.parametrize("kind", ["periodic", "mixed", "robin"])
def test_the_transforms_that_cuda_runs_agree(three, kind):
    three(without_kernels, "ETDRK", {}, kind)


def benchmark_figures():
    return slabs.measure(12, False, steps=2, repeats=1)


@pytest.mark.skipif(not memory.STATUS.exists(), reason="memory is read from Linux's /proc")
def test_the_bytes_sent_are_near_those_of_the_model(two):
    for figures in two(benchmark_figures):
        assert 1 <= figures["bytes sent per owned voxel and step"] / figures["by the model"] < 1.25
