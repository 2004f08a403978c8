"""The benchmarks' machinery, shrunk. Our eager step stands in for the peers; no time is judged."""

import json
import math
from functools import partial

import pytest
import torch
from scipy.sparse.linalg import spsolve

import evoxels_nn as enn
from evoxels_nn.backend.compile import compilation
from recipes.benchmarks import (
    electrodes,
    figures,
    grains,
    mechanics,
    media,
    memory,
    portable,
    released,
    solvers,
    speed,
    transport,
    waves,
)
from recipes.benchmarks.__main__ import main
from recipes.benchmarks.contestants import CHECKPOINTS, Case, contestant, disagreement, start

SMALL = Case("CahnHilliard", (8, 8, 8), 3)


@pytest.fixture(autouse=True)
def _eager(monkeypatch):
    monkeypatch.setattr(compilation._Variant, "run_compiled", lambda self, *a: self.function(*a))


def test_the_command_writes_a_row_for_each_case(tmp_path, monkeypatch):
    cases = [SMALL, Case("GrayScott", (8, 8), 2, batch=2), Case("MultiPhaseField", (8, 8), 2)]
    shrunk = {"CASES": cases, "ALSO_WITH_WALLS": SMALL, "BACKWARD": SMALL, "LONG": 5}
    shrunk |= {"EXPONENTIAL": [cases[1]._replace(exponential=True)], "SECOND_PEER": "ours eager"}
    for name, value in {**shrunk, "PEERS": ["ours eager"]}.items():
        monkeypatch.setattr(speed, name, value)
    main(["steps", "gradients", "exponax", "--out", str(tmp_path)])
    steps, gradients, exponax = (
        json.loads((tmp_path / f"{name}.json").read_text())["rows"]
        for name in ("steps", "gradients", "exponax")
    )
    assert [(row["with gradient"], row["disagreement"]) for row in exponax] == [
        (False, 0),
        (True, 0),
    ]
    assert [(row["case"], row["disagreement"]) for row in steps] == [(str(c), 0) for c in cases]
    assert set(steps[0]["ms per step"]) == {"ours", "ours eager", "ours, all walls"}
    assert [row["case"] for row in gradients] == [str(SMALL)] + [
        f"5 steps, {n}" for n in CHECKPOINTS
    ]


@pytest.mark.skipif(not memory.STATUS.exists(), reason="memory is read from Linux's /proc")
def test_the_figure_is_drawn_from_measured_rows(tmp_path):
    rows = [memory.forward_cost(name, SMALL, "cpu") for name in ("ours eager", "Tsit5")]
    (tmp_path / "scaling.json").write_text(json.dumps({"rows": rows}))
    figures.draw(tmp_path)
    assert (tmp_path / "benchmark.png").stat().st_size > 10_000


@pytest.mark.skipif(not memory.STATUS.exists(), reason="memory is read from Linux's /proc")
def test_the_portable_suite_and_the_first_calls_run(tmp_path, monkeypatch):
    def here(function, *arguments, cold=False):
        return function(*arguments)

    monkeypatch.chdir(tmp_path)
    enn.synthetic.gaussian_field((8, 8, 8), 0.5, 1.0).save("scan.tif")
    for module, settings in {
        portable: {"FILTERED": [8], "LARGE": 8, "WALLED": (2, 2), "LENGTHS": [9]},
        electrodes: {"CROPS": [("scan.tif", 6)], "_taufactor": electrodes._ours},
        transport: {"SCANS": {"scan.tif": 1}, "EXACT": {("scan.tif", 1): None}},
    }.items():
        for name, value in (settings | {"in_fresh_process": here}).items():
            monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(transport, "_taufactor", transport._ours)
    rows = list(portable.costs("cpu"))
    assert [next(iter(row.values())) for row in rows] == [8, "periodic", "neumann", 9]
    *cases, _ = transport.first_calls("cpu")
    assert [row["case"] for row in cases] == ["scan.tif, label 0", "scan.tif, label 1"]
    assert [row["case"] for row in electrodes.spectra("cpu")] == ["scan.tif, 6³"]


@pytest.mark.skipif(not memory.STATUS.exists(), reason="memory is read from Linux's /proc")
def test_the_suite_of_grains_runs():
    assert grains.cost(False, 12, 4, 1, False, "cpu")["ns per voxel and step"] > 0


@pytest.mark.skipif(not memory.STATUS.exists(), reason="memory is read from Linux's /proc")
def test_the_mechanical_suites_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    enn.synthetic.gaussian_field((12, 12, 12), 0.5, 1.5).save("scan.tif")
    shrunk = dict.fromkeys(("ELECTRODE", "ANODE", "CATHODE"), "scan.tif") | {
        "STIFFNESS_SIDES": (10,),
        "FLOW_SIDE": 12,
        "GROWTH_SIDES": (10, 12),
        "WHOLE": 12,
        "in_fresh_process": lambda function, *arguments, cold=False: function(*arguments),
        "_mugrid": lambda side, *_: mechanics._our_stiffness(side, "cpu")[:2],
        "_flow_peers": dict,
    }
    for name, value in shrunk.items():
        monkeypatch.setattr(mechanics, name, value)
    assert [row["side"] for row in mechanics.stiffness("cpu")] == [10]
    ours, *growth = mechanics.permeability("cpu")
    assert ours["ours"] > 0
    assert [list(row["iterations"]) for row in growth] == [[10, 12]] * 2
    assert all(row["iterations"] > 0 for row in mechanics.whole_electrode("cpu"))


@pytest.mark.slow
def test_the_suites_of_the_solvers_run(monkeypatch):
    small = {"blobs": partial(media.blobs, (8, 8, 8), 0.6, 1.0)}
    for name in ("HARD", "LARGE", "EASY", "PORES", "SOLIDS"):
        monkeypatch.setattr(media, name, small)
    monkeypatch.setattr(media, "DESIGNS", {})
    monkeypatch.setattr(released, "unpack", lambda folder: released.ROOT)
    monkeypatch.setattr(solvers, "_peers", lambda: {"LU": [lambda a, b, _: spsolve(a.tocsc(), b)]})
    monkeypatch.setattr(solvers, "ROLLOUT_STEPS", [20])
    for old, new in (row["iterations"] for row in solvers.mechanics("cpu")):
        assert old == new > 0
    assert [row["LU / ours"] < math.inf for row in solvers.algebraic("cpu")] == [True]
    assert next(solvers.steady("cpu"))["speed-up"] < math.inf


def test_contestants_that_disagree_are_noticed():
    u = start(SMALL, "cpu")
    ours = contestant("ours eager", SMALL, "cpu")(u)
    assert disagreement({"ours": ours, "same": ours.clone()}, u) == 0
    for wrong in (u, torch.nan * u):
        with pytest.raises(RuntimeError, match="differ"):
            disagreement({"ours": ours, "wrong": wrong}, u)


def test_the_suite_of_waves_reports_errors_and_disagreements(monkeypatch):
    monkeypatch.setattr(waves, "CASES", [(waves.KdV, (256,), 2), (waves.AxisByAxis, (8, 8), 1)])
    monkeypatch.setattr(waves, "STEPS", 20)
    monkeypatch.setattr(waves, "_exponax", lambda kind, shape, order, steps, u: lambda: u)
    soliton, plane, *_ = waves.beside_exponax("cpu")
    assert soliton["error"]["ours"] < 1e-4 < 0.01 < soliton["error"]["exponax"]
    assert 0 < plane["disagreement"]["ours"] < 0.1
