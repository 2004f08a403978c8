import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest

import evoxels_nn as enn
from evoxels_nn.cli import COMMANDS


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help_config_and_device(run, command):
    text = run(f"{command} --help")
    assert "--config" in text
    assert "--device" in text


def test_info_lists_the_grid_and_the_labels(run):
    text = run("info scan.tif")
    assert "10 × 12 × 14" in text
    assert "0.5 × 0.5 × 0.5 um" in text
    assert re.search(r"1 +0.6000", text)


def test_measure_gives_analytic_values_in_the_right_units_as_strict_json(run):
    slab = np.zeros((4, 6, 10), np.uint8)
    slab[..., :4] = 7
    np.save("slab.npy", slab)
    for spacing, unit in ((2, "um"), (2e-6, "m")):
        text = run(f"measure slab.npy --phase 7 --json --spacing {spacing} --unit {unit}")
        (result,) = json.loads(text, parse_constant=pytest.fail)
        assert result["surface_area"] == pytest.approx(1 / (10 * spacing))
        assert result["surface_area_unit"] == f"1/{unit}"
        assert result["tortuosity"] == [pytest.approx(1), pytest.approx(1), None]
        assert result["effective_diffusivity"] == pytest.approx([0.4, 0.4, 0])
        assert result["percolating_fraction"] == [1, 1, 0]
    assert re.search(r"2 +0 +0 +inf", run("measure slab.npy --threshold 3"))


def test_one_bad_file_loses_no_other_and_names_stay_plain_text(run):
    Path("=1+1,a.tif").write_bytes(Path("scan.tif").read_bytes())
    Path("cut.tif").write_bytes(Path("scan.tif").read_bytes()[:900])
    assert "truncated" in run("measure scan.tif cut.tif =1+1,a.tif --phase 1 --csv all.csv", 2)
    rows = list(csv.DictReader(Path("all.csv").read_text().splitlines()))
    assert [row["file"] for row in rows] == ["scan.tif", "cut.tif", "'=1+1,a.tif"]
    expected = enn.Tortuosity(2)(enn.VoxelFields.load("scan.tif").tensor(phase=1)).item()
    assert [float(rows[i]["tortuosity_2"]) for i in (0, 2)] == pytest.approx([expected] * 2)
    assert "truncated" in rows[1]["error"]
    assert "--overwrite" in run("measure scan.tif --phase 1 --csv all.csv", 2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("info absent.tif", "no file absent.tif"),
        ("info", "IMAGE is missing"),
        ("info scan.tif --max-gb 1e-9", "over the limit"),
        ("info scan.tif --crop 0-4", "START:STOP"),
        ("measure scan.tif --phase 5", "labels are 0, 1"),
        ("measure scan.tif --phase 1 --device cuda:99", "not available"),
        ("demo scan.tif --out o", "--phase"),
        ("demo scan.tif --phase 9 --out o", "labels are 0, 1"),
        ("simulate scan.tif --out o", "--phase"),
        ("simulate scan.tif --phase 1 --dt 0 --out o", "dt must be positive"),
        ("simulate scan.tif --phase 1 --feed 1 --out o", "cahn-hilliard has no feed"),
        ("simulate scan.tif --phase 1 --bc open --out o", "Unknown boundary"),
        ("simulate scan.tif --phase 1 --stepper runge-kutta --dt 1 --out o", "stability limit"),
        ("design --shape 8 8 --fraction 0.4 --tortuosity 0.9 --out o", "cannot be below 1"),
        ("design --shape 8 8 --fraction 1.2 --tortuosity 2 --out o", "between 0 and 1"),
        ("fit --config absent.yaml", "no config file"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(run, line, message):
    assert message in run(line, 2)
    assert not Path("o").exists()


@pytest.mark.slow
def test_the_demo_learns_the_diffusivity_from_a_real_scan(run):
    text = run("demo sample:sofc_anode --phase 0 --crop 0:24 0:24 0:24 --out demo")
    assert "compiled" in text
    assert float(re.search(r"learned diffusivity +(\S+)", text)[1]) == pytest.approx(1, rel=0.02)
    assert Path("demo/demo.png").stat().st_size > 10_000


def test_a_json_config_may_be_indented_with_tabs_but_not_repeat_a_key(run):
    Path("c.json").write_text(json.dumps({"images": ["scan.tif"], "phase": 1}, indent="\t"))
    assert run("measure --config c.json") == run("measure scan.tif --phase 1")
    Path("c.json").write_text('{"phase": 0, "phase": 1}')
    assert "'phase' twice" in run("measure scan.tif --config c.json", 2)
