import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import evoxels_nn as enn
from evoxels_nn.grid.sparse import chunks
from recipes import grain_growth
from tests.helpers import examples

pytestmark = pytest.mark.usefixtures("eager")


def grains(shape=(32, 32), count=6, seed=0):
    return enn.synthetic.voronoi(shape, count, seed=seed).tensor()


def symmetric(count):
    values = 0.4 + 0.1 * torch.rand(count, count).double()
    return values + values.T


@given(
    st.lists(st.integers(2, 6), min_size=1, max_size=3),
    st.sampled_from(["periodic", "neumann"]),
    st.booleans(),
)
def test_with_every_grain_listed_in_any_order_it_is_the_dense_equation(shape, bc, has_pairs):
    phi = torch.rand(2, 4, *shape).double().mul(6).softmax(1)
    order = torch.rand(phi.shape).argsort(1)
    options = {"gamma": symmetric(4), "mobility": symmetric(4)} if has_pairs else {}
    options |= {"bc": bc, "spacing": (0.5, 1.0, 1.5)[: len(shape)]}
    listed, dense = enn.GrainGrowth(**options), enn.MultiPhaseField(4, **options)
    state = torch.cat([phi.gather(1, order), order], 1)
    torch.testing.assert_close(listed(state)[:, :4], dense(phi).gather(1, order))
    torch.testing.assert_close(listed.energy(state), dense.energy(phi))


def test_labels_and_gradients_agree_with_the_dense_equation():
    figures = grain_growth.agreement((72, 72), 20, steps=30)
    assert figures["alike"] > 0.999
    assert figures["changed"] > 0.03
    assert max(grain_growth.gradients((48, 48), 10, steps=4).values()) < 0.01


def test_lists_follow_a_boundary_far_from_where_it_began(device):
    x = torch.arange(40.0, device=device) + 0.5
    labels = (x[:, None].hypot(x) < 30).long()[None, None] * 7 - 1
    pde = enn.GrainGrowth(slots=2, bc="neumann")
    frames = enn.Rollout(enn.RKC(pde, 4.0), 80, every=40, startup=4)(pde.from_labels(labels))[0]
    areas = pde.fractions(frames, [6]).sum((1, 2, 3))
    assert areas.diff().item() / 160 == pytest.approx(-torch.pi / 2, rel=0.04)
    assert (frames[:, :2].sum(1) - 1).abs().max() < 1e-5


def test_the_laws_of_growth_hold():
    assert grain_growth.square(40) == pytest.approx(1, abs=0.03)
    assert grain_growth.laws(80, 16, frames=5, every=5)["slope over theory"] == pytest.approx(
        1, abs=0.3
    )


@examples(10)
@given(st.lists(st.integers(-(10**7), 10**7), min_size=6, max_size=6, unique=True))
def test_ids_are_only_names(ids):
    pde, labels, ids = enn.GrainGrowth(), grains().long(), torch.tensor(ids)
    step = enn.RKC(pde, 0.5)
    assert torch.equal(pde.to_labels(pde.from_labels(ids[labels])), ids[labels])
    renamed = pde.fractions(step(pde.from_labels(ids[labels])), ids)
    torch.testing.assert_close(renamed, pde.fractions(step(pde.from_labels(labels)), range(6)))


def test_a_function_is_asked_only_for_true_pairs_and_equals_its_table():
    angle = torch.rand(6, requires_grad=True)

    def gamma(a, b):
        assert (a < b).all()
        return 0.7 + 0.3 * (angle[a] - angle[b]).abs().sqrt()

    table = 0.7 + 0.3 * (angle[:, None] - angle).abs().sqrt().detach()
    layer, pde = enn.Rollout(enn.RKC(enn.GrainGrowth(), 0.5), 4, checkpoint=True), enn.GrainGrowth()
    result = layer(start := pde.from_labels(grains()), gamma=gamma)
    torch.testing.assert_close(result, layer(start, gamma=table))
    assert 0 < torch.autograd.grad(pde.fractions(result, [0]).sum(), angle)[0].norm() < torch.inf


@pytest.mark.parametrize("bc", ["periodic", "neumann"])
def test_slabs_and_batches_change_nothing(bc, monkeypatch):
    pde = enn.GrainGrowth(3 + torch.rand(1, 1, 23, 20), symmetric(4), bc=bc)
    start = pde.from_labels(torch.cat([grains((23, 20), 4, seed) for seed in (0, 1)]))
    layer = enn.Rollout(enn.RKC(pde, 0.5), 3)
    alone = torch.cat([layer(sample) for sample in start.split(1)])
    monkeypatch.setattr(chunks, "_VOXELS", 1)
    assert chunks.is_worth_cutting(pde.bind(start, {}).grid, start)
    torch.testing.assert_close(*(pde.fractions(u, range(4)) for u in (layer(start), alone)))


def test_misuse_is_named():
    pde, labels = enn.GrainGrowth(), grains()
    start = pde.from_labels(labels)
    for message, attempt in {
        "from_labels": lambda: enn.RKC(pde, 0.5)(labels),
        "not a state": lambda: enn.RKC(pde, 0.5)(enn.MultiPhaseField(6).from_labels(labels)),
        "Use RKC": lambda: enn.IMEX(pde, 0.5)(start),
        "whole numbers": lambda: pde.from_labels(labels.long() + 2**24),
        "covers 0 to 2": lambda: pde(start, gamma=symmetric(3)),
        "not symmetric": lambda: enn.GrainGrowth(gamma=torch.rand(6, 6)),
        "neumann": lambda: enn.GrainGrowth(bc=enn.Dirichlet(0.0))(start),
    }.items():
        with pytest.raises(ValueError, match=message):
            attempt()
    with pytest.raises(TypeError, match="ids"):
        pde(start.half())
    with pytest.warns(enn.AccuracyWarning, match="outrun"):
        enn.Rollout(enn.RKC(pde, 6.0), 1, startup=6)(start)
    with pytest.warns(enn.AccuracyWarning, match="Raise slots"):
        enn.Rollout(enn.RKC(pde, 0.5), 10)(pde.from_labels(grains(count=40)))
