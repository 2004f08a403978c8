from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import evoxels_nn as enn
from evoxels_nn.cli import main
from evoxels_nn.design import (
    Bound,
    Design,
    Generator,
    Latent,
    Match,
    Maximise,
    Minimise,
    Process,
    Resemble,
    Voxels,
)
from evoxels_nn.design.parametrisation import segment
from evoxels_nn.networks import ConditionalGenerator


def tortuosity(axis=0):
    return enn.Tortuosity(axis, compiled=False)


@given(fractions=st.lists(st.floats(0.15, 0.4), min_size=1, max_size=2), sharpness=st.floats(2, 50))
def test_soft_and_hard_structures_hold_the_fractions_and_fixed_voxels(fractions, sharpness):
    fields = torch.rand(1, len(fractions), 20, 20).double().requires_grad_()
    fixed = torch.full((1, 1, 20, 20), -1)
    fixed[..., 0], fixed[..., 1] = 0, 1
    soft, labels = segment(fields, torch.tensor([fractions]), sharpness, fixed)
    for label, fraction in enumerate(fractions, 1):
        assert (labels == label).sum() == pytest.approx(400 * fraction, abs=0.501)
        assert soft[:, label].mean().item() == pytest.approx(fraction, abs=2e-3)
    assert torch.equal(labels[..., :2], fixed[..., :2])
    torch.testing.assert_close(soft.sum(1), torch.ones(1, 20, 20).double())
    assert torch.autograd.grad(soft[:, 1].sum(), fields)[0].abs().max() < 1e-9


def test_the_command_meets_its_targets_on_the_saved_image(tmp_path, capsys):
    line = "design --shape 20 20 20 --fraction 0.45 --tortuosity 1.7 2.4 2.4 --iterations 60"
    line += f" --out {tmp_path}"
    assert main(line.split()) == 0
    phase = enn.VoxelFields.load(tmp_path / "design.tif").tensor(phase=1)
    assert [tortuosity(a)(phase).item() for a in range(3)] == pytest.approx(
        [1.7, 2.4, 2.4], rel=0.02
    )
    assert phase.mean().item() == pytest.approx(0.45, abs=1e-4)
    assert all((tmp_path / name).exists() for name in ("design.h5", "design.png", "history.csv"))
    assert main(line.split()) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_a_missed_target_exits_with_1_and_keeps_the_best_design(tmp_path, capsys):
    line = f"design --shape 12 12 --fraction 0.9 --tortuosity 30 --iterations 10 --out {tmp_path}"
    assert main(line.split()) == 1
    assert "missed for Tortuosity axis 0" in capsys.readouterr().err
    assert "NO" in Path(tmp_path / "targets.csv").read_text()
    assert enn.VoxelFields.load(tmp_path / "design.tif").shape == (12, 12)


def test_a_blocked_start_recovers():
    start = torch.ones(1, 1, 24, 24)
    start[:, :, 8:16] = 0
    result = Design(Voxels(start=start), [Match(tortuosity(), 1.5)], iterations=100).run()
    assert result.history[0]["Tortuosity axis 0"] == float("inf")
    assert tortuosity()(result.labels.float()).item() == pytest.approx(1.5, rel=0.02)


class SolidAround(nn.Module):
    """A user's own use of a solver: C₀₀ of what the phase leaves."""

    def __init__(self):
        super().__init__()
        self.stiffness = enn.EffectiveStiffness(young=nn.Parameter(torch.tensor(2.0)))

    def forward(self, phase):
        return self.stiffness(1 - phase)[:, 0, 0]


@pytest.mark.filterwarnings("ignore:Pores are too narrow")
@pytest.mark.parametrize(
    ("layer", "target", "wall"),
    [
        (enn.ElasticConstant("young"), 0.4, 0),
        (SolidAround(), 0.8, 1),
        (enn.Permeability(), 8.0, 0),
    ],
)
def test_a_solid_that_bears_nothing_and_blocked_pores_recover(layer, target, wall):
    start = torch.full((1, 1, 24, 24), 1.0 - wall)
    start[:, :, 8:16] = wall
    result = Design(Voxels(start=start), [Match(layer, target, tolerance=0.04)], None, 100).run()
    assert list(result.history[0].values())[2] == 0
    assert layer(result.labels.float()).item() == pytest.approx(target, rel=0.04)
    assert all(modulus == 2 for modulus in layer.parameters())


def test_a_layer_may_hold_a_solver_that_it_does_not_run():
    layer = Height()
    layer.unused = enn.EffectiveStiffness()
    result = Design(Voxels((16, 16)), [Maximise(layer)], 0.5, 20).run()
    assert layer(result.labels.float()).item() > 0.27  # a random structure has 0.25


def test_a_number_is_no_target_for_a_stiffness():
    with pytest.raises(ValueError, match="ElasticConstant"):
        Match(enn.EffectiveStiffness(), 0.2)


def test_two_solids_approach_their_bulk_bound():
    layer = enn.ElasticConstant("bulk", layer=enn.EffectiveStiffness([1, 10], sides="periodic"))
    voxels = Voxels((24, 24), periodic=True, feature_size=6)
    result = Design(voxels, [Maximise(layer, values="phases")], 0.5, 30, 0.1).run()
    soft, hard, shear = 1 / 1.04, 10 / 1.04, 10 / 2.6
    hashin_shtrikman = hard + 0.5 / (1 / (soft - hard) + 0.5 / (hard + shear))
    assert 0.9 < result.rows[0].achieved[0] / hashin_shtrikman < 1.02


class Height(nn.Module):
    """A user's own property: the mean position of the phase along axis 0."""

    def forward(self, phase):
        return (phase * torch.linspace(0, 1, phase.shape[2])[:, None]).mean((1, 2, 3))


def test_three_phases_with_a_fixed_region_an_own_layer_and_a_bound():
    start = enn.synthetic.voronoi((24, 24), 12).tensor() % 3
    fixed = torch.zeros_like(start)
    fixed[..., :3] = 1
    area = enn.SurfaceArea()((start == 2).float()).item()
    objectives = [Maximise(Height()), Bound(enn.SurfaceArea(), high=area, values=[0, 0, 1])]
    result = Design(Voxels(start=start, fixed=fixed, phases=3), objectives, iterations=40).run()
    labels = result.labels
    assert result.met
    assert torch.equal(labels[..., :3], start[..., :3].long())
    assert labels.flatten().bincount().tolist() == start.long().flatten().bincount().tolist()
    assert Height()((labels == 1).float()) > 1.2 * Height()((start == 1).float())


def test_a_run_is_seeded_and_resumes_to_the_same_design(tmp_path):
    class Fragile(Height):
        fuse = -1

        def forward(self, phase):
            self.fuse -= 1
            if self.fuse == 0:
                raise InterruptedError
            return super().forward(phase)

    def run(folder=None, fuse=-1, seed=0, resume=False):
        layer = Fragile()
        layer.fuse = fuse
        objectives = [Minimise(tortuosity()), Minimise(layer)]
        return Design(Voxels((16, 16), seed=seed), objectives, 0.6, 30).run(folder, resume)

    with pytest.raises(InterruptedError):
        run(tmp_path, fuse=30)
    whole, resumed = run(), run(tmp_path, resume=True)
    assert resumed.history == whole.history
    assert torch.equal(resumed.labels, whole.labels)
    assert not torch.equal(run(seed=1).labels, whole.labels)


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (Match(enn.Tortuosity(), 0.8), "below 1 "),
        (Bound(enn.Tortuosity(), high=0.8), "below 1 "),
        (Match(enn.EffectiveDiffusivity(), 0.6), r"above 0.5 \(the Wiener"),
        (Match(enn.EffectiveTensor(), 1.5, values=[1, 10]), r"below 1.818 \(the Wiener"),
        (Match(enn.EffectiveTensor(), [[3, 0], [0, 6]], values=[1, 10]), "above 5.5"),
        (Match(enn.ElasticConstant("young"), 0.6), r"above 0.549\d \(the Voigt"),
        (Bound(enn.ElasticConstant("shear"), low=0.2), "above 0.1923"),
        (Match(enn.EffectiveStiffness(), torch.eye(3)), "the Voigt"),
        (Match(enn.Permeability(), -1.0), "below 0"),
        (Match(enn.SurfaceArea(), -1.0), "below 0"),
        (Match(enn.Tortuosity(), between=[2, 3]), "only a Generator"),
    ],
)
def test_impossible_targets_are_refused_with_the_bound(objective, message):
    with pytest.raises(ValueError, match=message):
        Design(Voxels((8, 8)), [objective], 0.5)


def test_a_process_meets_area_and_fraction_also_with_finer_steps():
    process = Process((48, 48), time=40.0, learn=["diffusivity"], amplitude=0.2)
    process.step.compiled = False
    area = enn.SurfaceArea(periodic=True)
    assert Design(process, [Match(area, 0.17)], 0.44, iterations=40).run().met
    phase = (process.anneal(refinement=4) > 0.5).float()
    assert (area(phase).item(), phase.mean().item()) == pytest.approx((0.17, 0.44), rel=0.03)


def test_a_generator_learns_its_targets_and_samples_any_size():
    network = ConditionalGenerator([[0.4, 0.6], [0.12, 0.24]], width=6, depth=2, ndim=2)
    area = enn.SurfaceArea(periodic=True)
    objective = Match(area, between=[0.12, 0.24], tolerance=0.1)
    design = Design(Generator(network, (4, 32, 32)), [objective], [0.4, 0.6], 200, 0.01)
    assert design.run().met
    for target in (0.14, 0.22):
        samples = design.sample(0.45, [target], count=2, latent_shape=(4, 128, 128)).float()
        assert samples.shape == (2, 1, 256, 256)
        assert area(samples).tolist() == pytest.approx([target] * 2, rel=0.1)
        assert (samples[0] != samples[1]).float().mean() > 0.3
    for fraction, target, name in ((0.5, 0.3, "Area"), (0.5, 0.1, "Area"), (0.9, 0.2, "fraction")):
        with pytest.warns(enn.AccuracyWarning, match=f"{name}.* lies outside"):
            design.sample(fraction, [target])


def test_the_latent_of_a_frozen_generator_is_optimised():
    network = nn.Sequential(nn.Upsample(scale_factor=4, mode="bilinear"), nn.Conv2d(2, 1, 3))
    latent = Latent(network, (2, 8, 8))
    assert Design(latent, [Match(tortuosity(), 1.4)], 0.6, 100).run().met
    assert torch.equal(latent.network[1].weight, network[1].weight)


def test_a_slice_tells_its_own_kind_of_volume_from_another():
    objective = Resemble(enn.synthetic.gaussian_field((200, 200), 0.5, 2.0).tensor())
    for length, alike in ((2.0, True), (1.0, False)):
        phase = enn.synthetic.gaussian_field((40, 40, 40), 0.4, length).tensor()
        assert (objective.miss(objective.layer(phase), None) < 0.08) == alike


def test_a_contact_resistance_makes_a_design_line_up_with_the_heat():
    layer = enn.EffectiveConductivity([1, 10], [[0, 5], [5, 0]])
    voxels = enn.design.Voxels((24, 24))
    result = enn.design.Design(voxels, [enn.design.Maximise(layer)], 0.5, 40).run(progress=False)
    phases = torch.cat([result.labels == 0, result.labels == 1], 1).float()
    assert layer(phases).item() > 0.9 * 5.5  # Wiener's bound, which straight fibres attain
    with pytest.raises(ValueError, match="Wiener"):
        enn.design.Design(voxels, [enn.design.Match(layer, 6.0)], 0.5).run(progress=False)
