"""What a GPU must wait for, or a CUDA graph could not record."""

import pytest
import torch

import evoxels_nn as enn
from evoxels_nn.backend import devices
from tests.gpu import pretend

pytestmark = pytest.mark.pretend_gpu
SPACE = (3, 4, 5)


def mask():
    return (torch.rand(1, 1, *SPACE) > 0.3).float()


def robin(transfer):
    return enn.ReactionDiffusion(bc=enn.Robin(transfer, 0.0))


EQUATIONS = {
    "walls": lambda: enn.CahnHilliard(bc="neumann"),
    "Dirichlet": lambda: enn.CahnHilliard(bc=enn.Dirichlet(0.5)),
    "Robin": lambda: robin(1.0),
    "learned Robin": lambda: robin(torch.nn.Parameter(torch.tensor(1.0))),
    "per channel": lambda: enn.ReactionDiffusion([1.0, 0.5], channels=2),
    "GrayScott": enn.GrayScott,
    "AllenCahn": enn.AllenCahn,
    "pairs": lambda: enn.MultiPhaseField(2, gamma=[[0, 1.0], [1.0, 0]]),
    "SmoothedBoundary": lambda: enn.SmoothedBoundary(mask()),
    "Legendre": lambda: enn.CahnHilliard(free_energy=enn.laws.Legendre([0.0, 0, 1, 0, 1])),
    "Neural": lambda: enn.CahnHilliard(free_energy=enn.laws.Neural()),
}


def touches_of_a_warm_call(pde, space, is_recorded, monkeypatch):
    layer = enn.Rollout(enn.IMEX(pde, 0.01), 2, check=False).cuda()
    u = (0.4 + 0.1 * torch.rand(1, pde.channels or 1, *space)).cuda()
    with torch.no_grad():
        layer(u)
        monkeypatch.setattr(devices, "is_capturing", lambda u: is_recorded)
        pretend.log.clear()
        layer(u)
    return set(+pretend.log)


@pytest.mark.filterwarnings("ignore::evoxels_nn.AccuracyWarning")  # of random states
@pytest.mark.parametrize("is_recorded", [False, True])
@pytest.mark.parametrize("name", EQUATIONS)
def test_a_warm_rollout_only_launches_kernels(name, is_recorded, monkeypatch):
    assert touches_of_a_warm_call(EQUATIONS[name](), SPACE, is_recorded, monkeypatch) == {"launch"}


@pytest.mark.parametrize("is_recorded", [False, True])
@pytest.mark.parametrize("walls", ["neumann", enn.Dirichlet(0.5), ("neumann", enn.Dirichlet(0.5))])
def test_so_does_one_on_a_long_walled_axis(walls, is_recorded, monkeypatch):
    pde = enn.ReactionDiffusion(bc=("periodic", walls))
    assert touches_of_a_warm_call(pde, (2, 5000), is_recorded, monkeypatch) == {"launch"}


def test_intercalation_checks_its_filling_only_outside_a_graph(monkeypatch):
    pde = enn.Intercalation(mask(), 1e-3)
    assert touches_of_a_warm_call(pde, SPACE, False, monkeypatch) == {"launch", "sync"}
    assert touches_of_a_warm_call(pde, SPACE, True, monkeypatch) == {"launch"}


def test_thermal_noise_is_refused_in_a_graph_since_it_counts_its_inner_steps(monkeypatch):
    with pytest.raises(RuntimeError, match=r"cannot record\. Use temperature=0"):
        touches_of_a_warm_call(enn.CahnHilliard(temperature=1e-4), SPACE, True, monkeypatch)


def test_a_spectral_solve_copies_less_than_once_per_iteration():
    field, copies, iterations = 0.1 + torch.rand(1, 1, 24, 24).round().double(), [], []
    for rtol in (1e-2, 1e-12):
        on_gpu = field.cuda()
        pretend.log.clear()
        solution = enn.EffectiveDiffusivity(rtol=rtol).solve(on_gpu)
        copies.append(sum(pretend.log[kind] for kind in ("h2d", "d2h", "sync")))
        iterations.append(solution.iterations.item())
    assert copies[1] - copies[0] < (iterations[1] - iterations[0]) / 2
    expected = enn.EffectiveDiffusivity()(field).item()
    assert solution.effective.item() == pytest.approx(expected, rel=1e-4)
