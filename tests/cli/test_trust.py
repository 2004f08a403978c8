"""A command's results are its own, of the phase that was meant, and no finer than they are."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import evoxels_nn as enn
from evoxels_nn.fields.tables import to_digits_of
from tests.helpers import radius_from_centre

HOLDER = """
import sys
from evoxels_nn.fields.locks import locked
with locked("out"), locked("table.csv", is_folder=False):
    print(flush=True)
    sys.stdin.read()
"""


def test_a_second_run_is_refused_until_the_first_is_killed(run):
    simulate = "simulate scan.tif --phase 1 --steps 2 --out out --overwrite"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER], **pipes) as first:
        assert first.stdout.readline()
        for line in simulate, "measure scan.tif --report out", "measure scan.tif --csv table.csv":
            assert "Another run is writing" in run(line, 2)
        design = enn.design.Design(
            enn.design.Voxels((8, 8)), [enn.design.Match(enn.Tortuosity(), 2)], 0.5
        )
        with pytest.raises(FileExistsError, match="Another run"):
            design.run("out")
        first.kill()
    assert "\r" not in run(simulate)  # nor a progress bar, where no terminal is
    assert not list(Path("out").glob(".*"))


def test_a_run_that_fails_leaves_no_folder(run):
    run("simulate scan.tif --phase 7 --out new/out", 2)
    assert not Path("new").exists()


def test_the_dark_side_of_a_threshold_can_be_chosen(run):
    grey = np.random.default_rng(0).integers(180, 230, (4, 24, 24)).astype("u1")
    grey[:, 8:16, 8:16] -= 150
    np.save("grey.npy", grey)
    line = "measure grey.npy --threshold 128 --with permeability"
    assert "pass --pores 0" in run(line)
    (result,) = json.loads(run(f"{line} --pores 0 --json"))
    assert result["fraction"] == pytest.approx(1 / 9)
    assert result["permeability"] == pytest.approx([0.03514 * 8**4 / 24**2, 0, 0], rel=0.07)
    text = run("measure grey.npy --threshold 128 --pores 0 --with stiffness")
    assert "all but values below 128" in text
    assert "values below 128" in run(
        "simulate grey.npy --threshold 128 --phase 0 --steps 1 --out o"
    )
    assert "two labels" in run("measure grey.npy --threshold 128 --phase 30", 2)


def test_binder_slows_the_kinetics_and_leaves_the_radius(run):
    radius, height = radius_from_centre(32, 3)[0, 0].numpy(), np.arange(32)[:, None, None] - 15.5
    image = np.where(radius < 12, 1, 2 * ((radius < 14) & (height > -4))).astype("u1")
    enn.VoxelFields(image, 0.5, unit="um").save("coated.tif")
    line = "measure coated.tif --phase 0 --active 1 --export cell.json"
    assert "reaction rate factor" in run(line)
    export = json.loads(Path("cell.json").read_text())
    assert export["PyBaMM"]["Positive particle radius [m]"] == pytest.approx(6e-6, 0.03)
    assert export["reaction rate factor"] == pytest.approx((12 - 4) / 24, abs=0.03)  # a cap's share
    assert "conduct ions" in run(f"{line} --overwrite --conductivity 0=1 2=0.1", 2)
    assert "do not cross" in run(f"{line} --overwrite --conductivity 2=0.1", 2)


@given(st.floats(1, 10), st.integers(-15, 9), st.floats(-5, 1))
def test_a_value_has_the_digits_that_its_error_supports(digits, exponent, relative):
    value = digits * 10.0**exponent
    error = value * 10**relative
    texts = to_digits_of(error, value, error)
    assert [float(text) for text in texts] == pytest.approx([value, error], abs=0.06 * error)
    assert len(texts[1].partition("e")[0].replace(".", "").strip("0")) <= 2
    assert len({len(text.partition("e")[0].partition(".")[2]) for text in texts}) == 1


def test_measure_rounds_to_its_intervals_and_to_its_rtol(run):
    pairs = re.findall(r"\d\.(\d+) ± \d\.(\d+)", run("measure scan.tif"))
    assert pairs
    assert all(len(value) == len(half) for value, half in pairs)
    assert re.search(r"0\.\d{1,3} +\d\.\d{1,2}\n", run("measure scan.tif --phase 1 --rtol 0.01"))
