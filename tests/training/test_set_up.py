"""A fit is not biased by its set-up, or says so. The true value is 1 throughout."""

import shutil
from pathlib import Path

import h5py
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

import evoxels_nn as enn
from evoxels_nn.networks import NeuralStep
from evoxels_nn.training import CoefficientFit, SurrogateFit, TrajectoryData, generate
from evoxels_nn.training.symmetries import Symmetries

SMOOTH = {"kind": "gaussian_field", "length": 2.0}


def diffusion(diffusivity, **options):
    return enn.IMEX(enn.ReactionDiffusion(diffusivity, **options), 0.25, compiled=False)


def series(step, u, every=2, count=4):
    frames = torch.cat([u[:, None], enn.Rollout(step, every * count, every=every)(u)], 1)
    return frames, [every * step.dt * index for index in range(count + 1)]


@pytest.fixture
def fitted(make_trainer):
    def fit(step, data, learn=("diffusivity",), epochs=2, **options):
        make_trainer(max_epochs=epochs).fit(CoefficientFit(step, learn, **options), data)
        return getattr(step.pde, learn[0])

    return fit


@pytest.fixture(scope="module")
def separating():
    torch.manual_seed(0)
    step = enn.IMEX(enn.CahnHilliard(), 1.0)
    return series(step, enn.Rollout(step, 30)(0.3 + 0.4 * torch.rand(1, 1, 10, 10, 10)))


def from_half():
    return enn.IMEX(enn.CahnHilliard(diffusivity=0.5), 1.0, compiled=False)


@pytest.mark.parametrize("share", [0.1, 0.5])
def test_hidden_voxels_leave_no_bias(share, separating, fitted):
    frames, times = separating
    data = TrajectoryData(
        frames.masked_fill(torch.rand_like(frames) < share, torch.nan), times=times
    )
    assert fitted(from_half(), data, epochs=1) == pytest.approx(1, rel=0.01)


def test_hidden_voxels_of_a_rough_state_in_chains_of_unequal_length(fitted):
    frames, times = series(diffusion(1.0), torch.rand(2, 1, 12, 12))
    hidden = torch.rand_like(frames) < 0.4
    hidden[0, 3] = False
    data = TrajectoryData(
        frames.masked_fill(hidden, torch.nan), times=times, augment=True, bc="periodic"
    )
    assert fitted(diffusion(0.5), data) == pytest.approx(1, rel=0.01)


def test_hidden_voxels_over_several_batches(fitted):
    frames, times = series(diffusion(1.0), torch.rand(4, 1, 10, 10), count=3)
    frames[torch.rand_like(frames) < 0.4] = torch.nan
    data = TrajectoryData(frames, times=times, batch_size=2, validation=0, test=0)
    assert fitted(diffusion(0.5), data) == pytest.approx(1, rel=0.01)
    with pytest.warns(enn.AccuracyWarning, match="Adam finds them slowly"):
        fitted(diffusion(0.5), data, epochs=0, optimizer="adam")


def test_slices_suffice_after_one_whole_volume_and_are_doubted_without(separating, fitted):
    frames, times = separating
    slices = torch.full_like(frames, torch.nan)
    slices[:, :, :, 5] = frames[:, :, :, 5]
    with pytest.warns(enn.AccuracyWarning, match="complete first frame"):
        fitted(from_half(), TrajectoryData(slices, times=times), epochs=0)
    slices[:, 0] = frames[:, 0]
    assert fitted(from_half(), TrajectoryData(slices, times=times)) == pytest.approx(1, rel=0.02)


def test_a_surrogate_says_that_it_starts_from_filled_frames(make_trainer):
    data = TrajectoryData(torch.rand(2, 3, 1, 8), mask=torch.arange(8) > 0)
    module = SurrogateFit(NeuralStep(nn.Conv1d(1, 1, 1), 1.0))
    with pytest.warns(enn.AccuracyWarning, match="hidden voxels"):
        make_trainer(max_epochs=1).fit(module, data)
    with pytest.warns(enn.AccuracyWarning, match="error of that guess"):
        make_trainer().predict(module, data)


WALLS = ((enn.Dirichlet(0.2, at="node"), enn.Neumann(-1e-5)), "periodic")


@pytest.fixture(params=["new", "without bc, as the first release wrote it"])
def file(request, tmp_path):
    step = diffusion(1.0, spacing=0.5, bc=WALLS)
    generate(tmp_path / "a.h5", step, (8, 8), trajectories=2, frames=3, every=1, initial=SMOOTH)
    if request.param != "new":
        with h5py.File(tmp_path / "a.h5", "a") as stored:
            del stored.attrs["bc"]
    return tmp_path / "a.h5"


def test_an_equation_with_the_default_grid_takes_that_of_generated_data(file, fitted):
    with pytest.warns(enn.AccuracyWarning, match="default (spacing|bc)") as caught:
        assert fitted(diffusion(0.5), TrajectoryData(file)) == pytest.approx(1, rel=1e-3)
    assert sum(warning.category is enn.AccuracyWarning for warning in caught) == 2


def test_another_grid_is_refused(file, fitted):
    other = ((enn.Dirichlet(0.3, at="node"), WALLS[0][1]), "periodic")
    for spacing, bc in [(0.25, WALLS), (0.5, "neumann"), (0.5, other)]:
        with pytest.raises(ValueError, match=r"The data record the .*TrajectoryData"):
            fitted(diffusion(0.5, spacing=spacing, bc=bc), TrajectoryData(file))


def test_a_scans_voxel_size_must_be_used_or_overruled(fitted, tmp_path):
    frames, times = series(diffusion(1.0, spacing=0.5), torch.rand(1, 1, 6, 6))
    path = tmp_path / "scan.h5"
    enn.VoxelFields(frames[0].numpy(), 0.5, unit="um", shape=(6, 6), times=times).save(path)
    with pytest.raises(ValueError, match=r"spacing \(0.5, 0.5\)"):
        fitted(diffusion(0.5), TrajectoryData(path))
    assert fitted(diffusion(2.0), TrajectoryData(path, spacing=1.0)) == pytest.approx(4, rel=1e-3)
    in_metres = fitted(diffusion(5e-13, spacing=5e-7), TrajectoryData(path))
    assert in_metres * 1e12 == pytest.approx(1, rel=1e-3)


class Drift(enn.Equation):
    def rhs(self, u, t, grid, c):
        return 0.5 * grid.laplacian(u) - c.v * grid.derivative(u, 0)

    def symbol(self, u, grid, c):
        return -0.5 * grid.k2


def test_augmentation_keeps_to_the_symmetries_of_the_equation(fitted, make_trainer):
    assert Symmetries.of(Drift(v=1e-6), (4, 4, 4)) == ([0, 1, 2], [1, 2], [[1, 2]])
    frames, times = series(enn.ETDRK(Drift(v=1.0), 0.25), torch.rand(2, 1, 8, 8))
    data = TrajectoryData(frames, times=times, augment=True, bc="periodic")
    assert fitted(enn.ETDRK(Drift(v=0.0), 0.25), data, ["v"]) == pytest.approx(1, rel=1e-3)
    surrogate = SurrogateFit(NeuralStep(nn.Conv2d(1, 1, 1), 0.5))
    with pytest.warns(enn.AccuracyWarning, match="were not tested"):
        make_trainer(max_epochs=1).fit(surrogate, data)


def test_a_fit_says_what_it_could_not_determine(separating, fitted):
    frames, times = separating
    data = TrajectoryData(frames[..., 0], times=times)
    with pytest.warns(enn.AccuracyWarning, match="(gamma and diff|sivity and gamma).*combination"):
        fitted(from_half(), data, ["diffusivity", "gamma"], epochs=1)
    still = TrajectoryData(torch.rand(1, 1, 1, 12).expand(1, 3, 1, 12))
    with pytest.warns(enn.AccuracyWarning, match="diffusivity ended at .* zero"):
        fitted(diffusion(0.5), still)
    with pytest.warns(enn.AccuracyWarning, match="no effect"):
        fitted(diffusion(0.5), TrajectoryData(torch.ones(1, 3, 1, 12)))
    with pytest.warns(enn.AccuracyWarning, match="standard error"):
        fitted(diffusion(0.5), TrajectoryData(torch.rand(1, 2, 1, 64)), epochs=1)
    slow = TrajectoryData(
        series(diffusion(1.0), torch.rand(1, 1, 32))[0], times=[0, 0.5, 1, 1.5, 2]
    )
    with pytest.warns(enn.AccuracyWarning, match="more epochs"):
        fitted(diffusion(0.5), slow, optimizer="adam")


def test_a_fit_with_hidden_voxels_resumes_from_the_first_release(make_trainer, tmp_path):
    stored = Path(__file__).parents[1] / "released" / "v1" / "fit.ckpt"
    frames, times = series(enn.IMEX(enn.CahnHilliard(), 1.0), 0.3 + 0.4 * torch.rand(1, 1, 8, 8))
    data = TrajectoryData(frames, times=times, mask=torch.rand(8, 8) < 0.9)
    fit = CoefficientFit(from_half(), ["diffusivity"])
    trainer = make_trainer(max_epochs=4, callbacks=[ModelCheckpoint(tmp_path)])
    trainer.fit(fit, data, ckpt_path=shutil.copy(stored, tmp_path), weights_only=True)
    assert fit.step.pde.diffusivity == pytest.approx(1, rel=0.01)
