"""Options and configs as people type them, and terminals as they have them."""

import io
import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import evoxels_nn as enn
from evoxels_nn.cli import COMMANDS, main
from evoxels_nn.cli.config import call, read_config


def measured(run, line):
    return json.loads(run(f"measure --json {line}"))[0]


@pytest.mark.parametrize(
    ("typed", "spacing", "unit"),
    [
        ("0.4um", [0.4] * 3, "um"),
        ("0,4", [0.4] * 3, "um"),
        ("0,4 µm", [0.4] * 3, "µm"),
        ("4e-1um --unit nm", [400] * 3, "nm"),
        ("1,5 1,5 3 nm", [1.5, 1.5, 3], "nm"),
        ("1um 500nm 500nm", [1000, 500, 500], "nm"),
        ("2,1,1", [2, 1, 1], "um"),
        ("0.5x0.1x0.1mm", [0.5, 0.1, 0.1], "mm"),
    ],
)
def test_spacings(run, typed, spacing, unit):
    result = measured(run, f"--spacing {typed} scan.tif --phase 1")
    assert (result["spacing"], result["unit"]) == (spacing, unit)


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("--spacing 1,5", "ambiguous. Write 1.5 or 1 5"),
        ("--spacing 1,000", "ambiguous"),
        ("--spacing 0.4parsec", "not a length"),
        ("--spacing 1 2", "3 "),
        ("--rtol 1,000", "ambiguous. Write 1.000 or 1000"),
        ("--frame 1.5", "not a whole number"),
        ("--crop 0:4 0-4 0:4", "START:STOP"),
    ],
)
def test_what_is_unclear_is_refused(run, typed, message):
    assert message in run(f"measure scan.tif --phase 1 {typed}", 2)


def test_files_may_stand_anywhere_and_values_be_negative(run):
    expected = run("measure scan.tif scan.tif --phase 1 --crop 2:10 0:12 0:14")
    assert run("measure --phase 1 scan.tif --crop -8: : : scan.tif") == expected
    assert measured(run, "--phase 0,1 scan.tif --sides PERIODIC")["fraction"] == 1


def test_a_config_as_people_type_it(run, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    Path("c.yaml").write_text(
        "phase: 1\nsteps: 010\nevery: 1e1\nstartup: 2.0\ndt: 0,5\nbc: PERIODIC\n"
        "equation: Allen_Cahn\nspacing: 0.4 um\ncrop: 0:8 0:8 0:8\nout: ~/x\n"
    )
    run("simulate scan.tif --config c.yaml")
    saved = read_config("~/x/config.yaml")
    assert (saved["steps"], saved["startup"], saved["dt"], saved["bc"]) == (
        10,
        2,
        0.5,
        ["periodic"],
    )
    assert enn.VoxelFields.load("~/x/frames.h5").spacing == (0.4,) * 3
    run("measure scan.tif --phase 1 --csv ~/all.csv")
    enn.VoxelFields(np.ones(3)).save("~/v.h5")
    assert {path.name for path in (tmp_path / "home").iterdir()} == {"x", "all.csv", "v.h5"}
    assert not Path("~").exists()


def test_configs_from_windows_and_from_web_pages(run):
    Path("c.yaml").write_bytes("phase:\xa01\nspacing: 2 µm".encode("cp1252"))
    text = run("measure scan.tif --config c.yaml")
    assert "2 × 2 × 2 µm" in text
    assert text.count("Windows-1252") == 1
    Path("c.json").write_text('{\n  // the pores\n  "phase": 0\n}')
    assert "label 0" in run("measure scan.tif --config c.json")


def test_names_that_look_like_numbers_stay_names(run):
    Path("c.yaml").write_text("csv: 1.10\nphase: 01")
    run("measure scan.tif --config c.yaml")
    assert Path("1.10").exists()


def test_the_objects_of_a_config_take_the_same_spellings():
    pde = {"class_path": "evoxels_nn.CahnHilliard", "init_args": {"bc": ["PERIODIC", "Neumann"]}}
    step = {"class_path": "evoxels_nn.IMEX", "init_args": {"pde": pde, "dt": 1}}
    layer = call(enn.Rollout, {"step": step, "steps": 2.0})
    assert (layer.steps, repr(layer.step.pde.bc)) == (2, "periodic, Neumann(0.0)")


ALIASES = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(20))


@pytest.mark.parametrize("command", ["measure", "fit"])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("phase: " + "[" * 5000 + "]" * 5000, "32 levels"),
        ('{"phase": ' + "[" * 5000 + "]" * 5000 + "}", "32 levels"),
        ('{"phase": ' + "[" * 50 + "]" * 50 + "}", "32 levels"),
        ("phase: &a [*a]", "32 levels"),
        (ALIASES, "100,000 values"),
        (
            ALIASES.replace("[1, 1]", "{x: 1}").replace("[*", "{<<: [*").replace("]", "]}"),
            "100,000",
        ),
        ("#" * 2**21, "limit of 1 MiB"),
    ],
    ids=["deep", "deep-json", "less-deep-json", "cycle", "aliases", "merges", "large"],
)
def test_configs_past_the_limits_are_refused(run, command, text, message):
    Path("c.yaml").write_text(text)
    assert message in run(f"{command} --config c.yaml", 2)


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_narrow_terminals_get_everything_spelt_out(run, encoding, monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", terminal)
    for line in ["--help", *(f"{command} --help" for command in COMMANDS)]:
        run(line)
    Path("scan.tif").rename("скан.tif")
    assert main(["measure", "скан.tif", "--phase=1", "--unit=μm"]) == 0
    terminal.flush()
    text = terminal.buffer.getvalue().decode(encoding)
    assert "D_eff and tau" in text
    assert re.search(r"0.5 . 0.5 . 0.5 um", text)
    assert terminal.errors == "strict"


@pytest.mark.parametrize(
    "line", ["info", "measure --phase 1", "simulate --phase 1 --steps 1 --out o"]
)
def test_commands_say_what_they_read(run, line):
    text = run(f"{line} scan.tif")
    assert re.search(r"shape +10 × 12 × 14 \(z, y, x\)\nspacing +0.5 × 0.5 × 0.5 um", text)
    assert ("label 1" in text) == ("phase" in line)
