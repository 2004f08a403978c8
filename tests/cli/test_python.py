"""`enn.measure`, against exact values and against the command."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import evoxels_nn as enn
from evoxels_nn.measurement.survey import Survey


@pytest.fixture
def bars():
    """Label 1 is a straight bar along axis 0, which fills a quarter of the box."""
    image = np.zeros((8, 8, 8), np.uint8)
    image[:, :4, :4] = 1
    return image


def test_a_straight_bar_has_its_exact_properties(bars):
    result = enn.measure(bars, conductivity={1: 8.0}).to_dict()
    rest, bar = result["phases"]
    assert (rest["fraction"], bar["fraction"]) == (0.75, 0.25)
    assert bar["tortuosity"] == [pytest.approx(1, rel=1e-4), None, None]
    assert result["effective_conductivity"] == pytest.approx([2, 0, 0], rel=1e-4)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--phase 1 --with sizes scatter", {"phase": 1, "extras": ["sizes", "scatter"]}),
        (
            "--names 0=pore 1=NMC --conductivity NMC=2 --axis 1 --with electrode-tortuosity",
            {
                "names": {0: "pore", 1: "NMC"},
                "conductivity": {"NMC": 2},
                "axis": 1,
                "extras": "electrode_tortuosity",
            },
        ),
        ("--threshold 0.5 --mask cylinder", {"threshold": 0.5, "mask": "cylinder"}),
    ],
)
def test_the_dictionary_is_what_the_command_prints(run, flags, options):
    (printed,) = json.loads(run(f"measure scan.tif --json {flags}"))
    assert enn.measure("scan.tif", **options).to_dict() == printed


def test_the_export_is_that_of_the_command(run):
    run("measure scan.tif --pores 0 --export command.json --electrode negative")
    enn.measure("scan.tif", pores=0).export("python.json", "negative")
    assert Path("python.json").read_text() == Path("command.json").read_text()


def without_pictures(page):
    """Only their bytes go, which hold the time of day."""
    return re.sub(r"base64,[^\"]+", "", page.read_text("utf-8"))


def test_the_report_is_that_of_the_command_and_repeats_no_measure(run, monkeypatch):
    run("measure scan.tif --pores 0 --report command")
    result = enn.measure("scan.tif", pores=0)
    before = result.to_dict()
    monkeypatch.setattr(Survey, "_shape", None)
    path = result.report("python", figures="png")
    assert without_pictures(path) == without_pictures(Path("command/report.html"))
    assert list(Path("python").glob("*.png"))
    assert result.to_dict() == before


def test_the_result_shows_itself_with_its_warnings(bars):
    with warnings.catch_warnings(action="always", record=True) as shown:
        result = enn.measure(bars, names=["<a>", "b"], extras="electrode-tortuosity")
    assert result.warnings == [str(warning.message) for warning in shown]
    page = result._repr_html_()
    assert "<table" in page
    assert "The pores are taken to be &lt;a&gt;" in page
    assert "<a>" not in page
    assert "0.75" in repr(result)


@pytest.mark.parametrize("convert", [np.asarray, torch.from_numpy, enn.VoxelFields])
def test_it_takes_arrays_tensors_and_fields(bars, convert):
    assert enn.measure(convert(bars), np.uint8(1)).to_dict()["fraction"] == 0.25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"extras": "size"}, "sizes"),
        ({"young": 3}, "extras='stiffness'"),
        ({"phase": 7}, "Its labels are 0, 1"),
        ({"phase": "pore"}, "phase takes labels"),
        ({"names": {5: "pore"}}, "`names`: 5 is not in the image"),
        ({"conductivity": [1, 2, 3]}, "3 values for the labels 0, 1"),
        ({"mask": np.ones((3, 3))}, "The mask has the shape"),
        ({"axis": 3}, "axis"),
        ({"axis": "z"}, "axis"),
        ({"threshold": "otsu"}, "must be a number"),
        ({"threshold": np.nan}, "must be a number"),
    ],
)
def test_bad_options_are_refused_in_the_terms_of_python(bars, options, message):
    with pytest.raises((TypeError, ValueError), match=message) as refusal:
        enn.measure(bars, **options)
    assert "--" not in str(refusal.value)


@pytest.mark.parametrize("image", [np.ones((0, 4, 4)), torch.ones(1, 3, 4, 4)])
def test_it_takes_one_image(image):
    with pytest.raises(ValueError, match="takes one image"):
        enn.measure(image)


def test_an_export_cannot_replace_the_scan(run):
    with pytest.raises(FileExistsError, match=r"\.json"):
        enn.measure("scan.tif", pores=0).export("scan.tif")
    assert enn.VoxelFields.load("scan.tif").shape == (10, 12, 14)


def test_the_command_names_its_flags_in_the_same_refusal(run):
    assert "--young and --poisson" in run("measure scan.tif --young 3", 2)


def test_a_contact_resistance_is_in_si_units(run):
    image = np.zeros((4, 3, 3), np.uint8)
    image[2:] = 5
    scan = enn.VoxelFields(image, spacing=2.0, unit="µm")
    expected = 8e-6 / (4e-6 / 1 + 4e-6 / 8 + 3e-6), (2 + 4) / 2, (3 + 4) / 2
    options = {"conductivity": {0: [1, 2, 3], 5: [8, 4, 4]}, "interface_resistance": {(5, 0): 3e-6}}
    result = enn.measure(scan, **options)
    assert result.to_dict()["effective_conductivity"] == pytest.approx(expected, rel=1e-4)
    assert "R = 3e-06" in result._repr_html_()
    scan.save("layers.tif")
    line = "--names 0=resin 5=Cu --conductivity resin=1 Cu=8 --interface-resistance resin/Cu=3e-6"
    (found,) = json.loads(run(f"measure layers.tif {line} --json"))
    assert found["effective_conductivity"][0] == pytest.approx(expected[0], rel=1e-4)
    with pytest.warns(enn.AssumptionWarning, match="no known unit"):
        enn.measure(image, **options)
    with pytest.raises(ValueError, match="two different labels"):
        enn.measure(scan, conductivity=[1, 2], interface_resistance={(5, 5): 1.0})
    with pytest.raises(ValueError, match="Add `conductivity`"):
        enn.measure(scan, interface_resistance={(0, 5): 1.0})
