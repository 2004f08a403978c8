"""Lightning on split frames."""

import pytest
import torch
from lightning import Trainer
from lightning.pytorch.plugins.environments import TorchElasticEnvironment

import evoxels_nn as enn
from evoxels_nn.training import CoefficientFit, SurrogateFit, TrajectoryData
from tests.distributed.ranks import Ranks
from tests.helpers import noise
from tests.training.diffusing import TIMES, diffusing, noisy

pytestmark = pytest.mark.slow

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
QUIET |= {"enable_model_summary": False, "accelerator": "cpu"}


def trainer(devices, epochs):
    if devices == 1:
        return Trainer(max_epochs=epochs, **QUIET)
    several = {"devices": devices, "strategy": "ddp", "plugins": [TorchElasticEnvironment()]}
    return Trainer(max_epochs=epochs, **several, **QUIET)


def frames():
    torch.manual_seed(0)
    truth = enn.Rollout(enn.IMEX(enn.CahnHilliard(diffusivity=1.0, bc="neumann"), 0.5), 8, every=2)
    clean = truth(noise(6, 1, 13, 12, amplitude=0.2))
    return clean + 1e-3 * torch.randn_like(clean)


def fitted(devices, split, optimizer):
    batch = 12 * split // devices  # all training windows in one step
    options = {"times": [0, 1, 2, 3], "batch_size": batch, "split": split}
    data = TrajectoryData(frames(), **options)
    pde = enn.CahnHilliard(diffusivity=0.4, epsilon=2.5, bc="neumann")
    # Each slab draws its own probes of the noise, so only the plain loss is the same to rounding.
    plain = {"optimizer": optimizer, "noise": 0}
    fit = CoefficientFit(enn.IMEX(pde, 0.5), ["diffusivity", "epsilon"], **plain)
    run = trainer(devices, 2)
    run.fit(fit, data)
    errors, scores = fit.estimate().errors, run.test(fit, data, verbose=False)[0]
    return [pde.diffusivity, pde.epsilon], [*errors.values()], scores["test/nrmse"]


@pytest.mark.filterwarnings("ignore:Do not trust")
@pytest.mark.parametrize("optimizer", ["lbfgs", "lm"])
def test_a_fit_on_two_ranks_reaches_the_value_of_one_process(two, optimizer):
    values, errors, score = fitted(1, 1, optimizer)
    assert values == pytest.approx([1.0, 3.0], rel=0.05)
    for ours in two(fitted, 2, 2, optimizer):
        assert ours[0] == pytest.approx(values, rel=1e-3)
        assert ours[1] == pytest.approx(errors, rel=0.1)
        assert ours[2] == pytest.approx(score, rel=1e-2)


def fitted_to_noise(devices, split, optimizer):
    """Two channels, whose noise differs. The values and their errors."""
    clean = torch.cat([diffusing(32), diffusing(32, seed=1)], 2)
    source = noisy(clean, torch.tensor([0.02, 0.04]).view(2, 1, 1))
    data = TrajectoryData(source, times=TIMES, batch_size=4 * split // devices, split=split)
    step = enn.ETDRK(enn.ReactionDiffusion([0.05, 0.05], channels=2), 2.0, order=1)
    fit = CoefficientFit(step, ["diffusivity"], optimizer=optimizer)
    trainer(devices, 1).fit(fit, data)
    found = fit.uncertainty()
    return [*found.values.values()], [*found.errors.values()]


@pytest.mark.parametrize(("split", "optimizer"), [(1, "lm"), (2, "lm"), (1, "lbfgs"), (2, "lbfgs")])
def test_two_ranks_allow_for_noise_as_one_process_does(two, split, optimizer):
    values, errors = fitted_to_noise(1, 1, optimizer)
    for ours in two(fitted_to_noise, 2, split, optimizer):
        assert ours[0] == pytest.approx(values, abs=min(errors) / 2)
        assert ours[1] == pytest.approx(errors, rel=0.15)


def test_two_replicas_of_two_slabs_reach_it_too():
    four = Ranks(4)
    try:
        results = four(fitted, 4, 2, "lbfgs")
    finally:
        four.stop()
    for values, *_ in results:
        assert values == pytest.approx(fitted(1, 1, "lbfgs")[0], rel=1e-3)


def refusals():
    step = enn.IMEX(enn.CahnHilliard(), 0.5)
    holed = frames()
    holed[:, :, :, -1, 0] = torch.nan
    network = enn.networks.NeuralStep(torch.nn.Conv2d(1, 1, 3, padding=1), 1.0)
    cases = [
        ("A surrogate", SurrogateFit(network), frames()),
        ("continuity", CoefficientFit(step, ["gamma"], continuity=1.0), frames()),
        ("A start with NaN", CoefficientFit(step, ["gamma"]), holed),
    ]
    for name, fit, source in cases:
        with pytest.raises(ValueError, match=f"{name} cannot work on split frames"):
            trainer(2, 1).fit(fit, TrajectoryData(source, split=2))


def test_what_needs_whole_frames_is_named(two):
    two(refusals)


def from_files(paths):
    for path in paths:
        ours, theirs = TrajectoryData(path, split=2), TrajectoryData(path)
        for data in (ours, theirs):
            data.setup("fit")
        expected = theirs.train[1]["frames"][:, :, ours.layout.planes]
        assert torch.equal(ours.train[1]["frames"], expected)


def test_each_rank_reads_its_planes_of_a_series(two, tmp_path):
    series = enn.VoxelFields({"u": frames()[:1]}, shape=(13, 12), times=[0, 1, 2, 3])
    for path in (paths := [tmp_path / "series.h5", tmp_path / "series.tif"]):
        series.save(path)
    two(from_files, paths)
