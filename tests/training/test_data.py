import h5py
import numpy as np
import pytest
import tifffile
import torch

import evoxels_nn as enn
from evoxels_nn.training import TrajectoryData, generate, horizon_metrics
from evoxels_nn.training.symmetries import Symmetries

STEP = enn.IMEX(enn.CahnHilliard(), 0.5)


def prepared(source, **options):
    data = TrajectoryData(source, **options)
    data.setup("fit")
    return data


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "runs.h5"
    generate(path, STEP, (8, 8), trajectories=10, frames=4, every=3, parameters={"gamma": (1, 2)})
    return path


def test_generated_frames_follow_the_solver_and_the_seed(file, tmp_path):
    options = {"trajectories": 3, "frames": 4, "every": 3, "parameters": {"gamma": (1, 2)}}
    generate(tmp_path / "same.h5", STEP, (8, 8), batch_size=2, **options)
    generate(tmp_path / "other.h5", STEP, (8, 8), seed=1, **options)
    with (
        h5py.File(file) as a,
        h5py.File(tmp_path / "same.h5") as b,
        h5py.File(tmp_path / "other.h5") as c,
    ):
        assert (a.attrs["version"], a["times"][()].tolist()) == (1, [0, 1.5, 3, 4.5])
        np.testing.assert_allclose(a["frames"][:3], b["frames"], atol=1e-6)
        assert np.abs(b["frames"][()] - c["frames"]).max() > 0.01
        frames, gamma = torch.tensor(a["frames"][()]), torch.tensor(a["parameters/gamma"][()])
    torch.testing.assert_close(
        enn.Rollout(STEP, 9, every=3)(frames[:, 0], gamma=gamma), frames[:, 1:]
    )


def test_the_split_is_by_trajectory(file):
    data = prepared(file, validation=0.2, test=0.3)
    parts = [
        {w["parameters"]["gamma"].item() for w in p}
        for p in (data.train, data.validation, data.test)
    ]
    assert [len(part) for part in parts] == [5, 2, 3]
    assert len(set.union(*parts)) == 10


def test_workers_read_what_the_main_process_reads(file):
    batches = []
    for workers in (0, 2):
        data = prepared(file, augment=True, workers=workers, batch_size=3)
        data.train[0]  # opens the file before the workers fork
        batches.append(torch.cat([batch["frames"] for batch in data.train_dataloader()]))
    assert torch.equal(*batches)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ([0, 1, 2], [0, 1, 2], [[0, 1, 2]])),
        ({"spacing": (1, 2, 1), "bc": "neumann"}, ([], [0, 1, 2], [[0, 2]])),
        ({"bc": ((enn.Dirichlet(1), enn.Dirichlet(0)), "neumann", "periodic")}, ([2], [1, 2], [])),
        ({"diffusivity": 1 + torch.rand(1, 1, 4, 4, 4)}, ([], [], [])),
    ],
)
def test_augmentation_commutes_with_the_solver(options, expected):
    pde = enn.CahnHilliard(**options)
    symmetries, step, u = (
        Symmetries.of(pde, (4, 4, 4)),
        enn.IMEX(pde, 0.1),
        torch.rand(1, 1, 4, 4, 4),
    )
    assert symmetries == expected
    for seed in range(8):
        move = symmetries.draw((4, 4, 4), np.random.default_rng(seed))
        torch.testing.assert_close(step(move(u)), move(step(u)))


def test_a_users_own_series_at_uneven_times(tmp_path):
    movie, times = np.random.default_rng(0).random((4, 5, 6), np.float32), [0, 1, 3, 7.5]
    tifffile.imwrite(tmp_path / "stack.tif", movie, photometric="minisblack")
    with h5py.File(tmp_path / "plain.h5", "w") as file:
        file.update(c=movie, times=times)
    enn.VoxelFields(movie[:, None], shape=(5, 6), times=times).save(tmp_path / "ours.tif")
    with pytest.raises(ValueError, match='axes="TYX"'):
        prepared(tmp_path / "stack.tif")
    for name, options in [
        ("stack.tif", {"axes": "TYX", "times": times}),
        ("plain.h5", {}),
        ("ours.tif", {}),
    ]:
        window = prepared(tmp_path / name, **options).train[2]
        assert window["times"].tolist() == [3, 7.5]
        np.testing.assert_array_equal(window["frames"][:, 0], movie[2:])
    with pytest.raises(ValueError, match="pass bc"):
        prepared(tmp_path / "plain.h5", augment=True)
    with pytest.raises(ValueError, match="rise strictly"):
        prepared(tmp_path / "plain.h5", times=[0, 2, 1, 3])


def test_metrics_of_a_known_error():
    wave = torch.sin(torch.arange(16) * torch.pi / 4).expand(1, 1, 16, 16)
    truth = torch.stack([wave, 2 * wave], 1)
    metrics = horizon_metrics(truth + 0.1, truth, wave, enn.CahnHilliard())
    expected = {
        "nrmse": [0.1 * 2**0.5, 0.05 * 2**0.5],
        "mass_drift": [0.1, 0.1],
        "structure_error": [0, 0],
        "persistence_nrmse": [0, 0.5],
        "persistence_structure_error": [0, 0.75],
    }
    for name, values in expected.items():
        assert metrics[name][0].tolist() == pytest.approx(values, abs=1e-5)
    assert metrics["persistence_energy_error"][0, 0] == 0 < metrics["energy_error"][0, 0]


def test_a_spacing_given_as_an_array_keeps_unequal_axes_from_being_swapped():
    stripes = torch.arange(6.0).expand(1, 9, 1, 6, 6)
    data = prepared(stripes, augment=True, bc="neumann", spacing=np.array([1.0, 2.0]))
    assert all((window["frames"].diff(dim=-2) == 0).all() for window in data.train)
