"""`measure` on every label, with its report and its export."""

import base64
import csv
import json
import math
import re
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import evoxels_nn as enn
from evoxels_nn.measurement import survey
from recipes import coverage

HOSTILE = "<script>alert(1)</script>&$x^$"


@pytest.fixture
def bars(run):
    """Bars along axis 0 with a quarter, a quarter and half of the section."""
    labels = np.zeros((8, 16, 16), np.uint8)
    labels[:, :8, 8:], labels[:, 8:] = 5, 9
    enn.VoxelFields(labels, 0.5, unit="um").save("bars.tif")
    return labels


def measured(run, line):
    text = run(f"measure {line} --json")
    return json.JSONDecoder(parse_constant=pytest.fail).raw_decode(text)[0][0]


def test_every_label_has_its_analytic_values(run, bars):
    result = measured(run, "bars.tif --names 0=pore 9=nickel --conductivity nickel=4 5=2")
    phases = result["phases"]
    assert [(p["label"], p["name"], p["fraction"]) for p in phases] == [
        (0, "pore", 0.25),
        (5, None, 0.25),
        (9, "nickel", 0.5),
    ]
    assert [p["percolating_fraction"] for p in phases] == [[1, 0, 0], [1, 0, 0], [1, 0, 1]]
    assert phases[2]["tortuosity"] == [pytest.approx(1), None, pytest.approx(1)]
    assert [pair["area"] for pair in result["pairs"]] == pytest.approx([4 / 64] * 3)
    (line,) = result["triple_lines"]
    assert [line["total"], line["active"]] == pytest.approx([1 / 64] * 2)
    assert result["effective_conductivity"][0] == pytest.approx(0.25 * 2 + 0.5 * 4)
    assert measured(run, "bars.tif --axis 2")["triple_lines"][0]["active"] == 0


def test_a_label_measures_as_it_does_alone_and_gets_a_row(run):
    alone = measured(run, "scan.tif --phase 1")
    assert "fraction_uncertainty" not in alone
    among = measured(run, "scan.tif --csv all.csv")
    for key in ("fraction", "percolating_fraction", "effective_diffusivity", "tortuosity"):
        assert among["phases"][1][key] == alone[key]
    rows = list(csv.DictReader(Path("all.csv").read_text().splitlines()))
    assert (
        float(rows[0]["area_with_1"]) == float(rows[1]["area_with_0"]) == among["pairs"][0]["area"]
    )


@pytest.mark.parametrize(
    ("typed", "config"),
    [
        (
            "--names pore ysz ni --conductivity 0 0,5 2",
            "names: [pore, ysz, ni]\nconductivity: [0, .5, 2]",
        ),
        (
            "--names 5:ysz,0=pore,9=ni --conductivity 5=0,5,9=2",
            "names: pore, ysz, ni\nconductivity: ni=2 ysz=.5",
        ),
        (
            "--conductivity ysz=.5 ni=2 --names 0=pore 5=ysz 9=ni",
            "names: {0: pore, 5: ysz, 9: ni}\nconductivity: {ni: 2, 5: 5e-1}",
        ),
    ],
)
def test_names_and_conductivities_as_people_write_them(run, bars, typed, config):
    Path("c.yaml").write_text(config)
    for result in (measured(run, f"{typed} bars.tif"), measured(run, "bars.tif --config c.yaml")):
        assert [phase["name"] for phase in result["phases"]] == ["pore", "ysz", "ni"]
        assert result["effective_conductivity"][0] == pytest.approx(1.125)


def test_the_dearer_measures(run, bars):
    result = measured(run, "bars.tif --phase 0 --with electrode-tortuosity impedance sizes")
    layer = enn.ElectrodeTortuosity()
    expected = layer(enn.VoxelFields(bars).tensor(phase=0)).item()
    assert result["electrode_tortuosity"] == pytest.approx(expected)
    assert 3 * result["impedance"]["real"][0] == pytest.approx(expected, rel=1e-3)
    assert (result["euler_number"], result["mean_chord"][0]) == (1, None)


def test_the_verdict_follows_the_size(run):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((80,) * 3), 0.6)
    np.save("fine.npy", (noise > 0).astype("u1"))
    assert "volume is large enough" in run("measure fine.npy")
    assert "too small" in run("measure fine.npy --crop 0:14 0:14 0:14")
    np.save("plain.npy", np.ones((6, 6, 6), "u1"))
    assert "cannot tell" in run("measure plain.npy")


def test_the_intervals_cover_the_fraction_and_tortuosity_of_the_material(run):
    for held, count in coverage.random_fields(count=40, side=32, length=1.2, largest=80):
        assert held >= 0.9 * count >= 34
    result = measured(run, "scan.tif --phase 1 --with scatter")
    (_, fraction), (_, tau) = coverage.estimates(enn.VoxelFields.load("scan.tif").tensor(phase=1))
    assert result["fraction_uncertainty"] == pytest.approx(fraction)
    assert result["tortuosity_uncertainty"][0] == pytest.approx(tau, rel=0.05)


def test_a_core_is_measured_within_its_rim(run):
    x, y = np.indices((20, 20)) - 9.5
    inside = np.hypot(x, y) <= 10
    np.save("core.npy", np.broadcast_to(np.where(inside, x > 0, 7).astype("u1"), (6, 20, 20)))
    np.save("mask.npy", inside)
    for how in ("--mask cylinder", "--mask mask.npy", "--outside 7"):
        result = measured(run, f"core.npy {how}")
        assert [phase["fraction"] for phase in result["phases"]] == [0.5, 0.5]
        assert result["phases"][0]["tortuosity"] == [pytest.approx(1), None, None]
        assert result["pairs"][0]["area"] == pytest.approx(20 / inside.sum())
    assert "--axis" in run("measure core.npy --outside 7 --axis 1 --with impedance", 2)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), {}, ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        found = dict(attributes)
        self.links |= {found.get("alt"): found[k] for k in ("src", "href") if k in found}

    def handle_data(self, data):
        self.text += data


def test_the_report_is_one_page_in_which_names_stay_text(run, monkeypatch):
    monkeypatch.setattr(survey, "_PREVIEW_VOXELS", 1)
    enn.synthetic.gaussian_field((8, 40, 12), 0.4, 1.0).save("wide.tif")
    run(f"measure wide.tif absent.tif --names 0={HOSTILE} --report out --figures pdf", 2)
    page = Page("out/report.html")
    assert "script" not in page.tags
    assert all(text in page.text for text in (HOSTILE, "no file absent.tif", "8 × 32 × 12"))
    assert list(page.links) == ["sections", "volume", "phases", "flux", "sizes", "nyquist"]
    for name, link in page.links.items():
        drawing = base64.b64decode(link.removeprefix("data:image/svg+xml;base64,")).decode()
        assert not re.search(r'href="(?!data:|#)|<script', drawing)
        assert ("&lt;script&gt;alert(1)&lt;/script&gt;&amp;$x^$" in drawing) == (name != "flux")
        assert Path(f"out/1-{name}.pdf").read_bytes().startswith(b"%PDF")
    assert "--overwrite" in run("measure wide.tif --report out", 2)


@pytest.mark.parametrize("image", [np.eye(9), np.zeros((5, 5, 5)), np.arange(20) // 5])
def test_a_report_of_an_odd_image(run, image):
    np.save("odd.npy", image.astype("u1"))
    run("measure odd.npy --report out")
    assert "sections" in Page("out/report.html").links


def test_the_export_rebuilds_the_scan(run, bars):
    run("measure bars.tif --active 9 --conductivity 9=8 --electrode negative --export cell.json")
    export = json.loads(Path("cell.json").read_text())
    assert export["BPX"]["Negative electrode"] == pytest.approx(
        {
            "Porosity": 0.25,
            "Transport efficiency": 0.25,
            "Surface area per unit volume [m-1]": 1e6 / 8,
            "Particle radius [m]": 3 * 0.5 * 8e-6,
            "Conductivity [S.m-1]": 4,
        }
    )
    assert export["reaction rate factor"] == pytest.approx(0.5)
    run("measure scan.tif --export cell.json --overwrite")
    export, pores = json.loads(Path("cell.json").read_text()), measured(run, "scan.tif --phase 0")
    exponent = export["PyBaMM"]["Positive electrode Bruggeman coefficient (electrolyte)"]
    assert exponent == pytest.approx(1 - math.log(pores["tortuosity"][0], pores["fraction"]))


def test_a_long_run_shows_progress_on_a_terminal(run, monkeypatch):
    monkeypatch.setattr(survey, "_LONG_RUN", 1)
    assert "7/9" not in run("measure scan.tif")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "τ of label 1, axis 2: 7/9" in run("measure scan.tif")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--names a b", "2 values for the labels 0, 5, 9"),
        ("--names 3=a", "labels are 0, 5, 9"),
        ("--names 0=a 5=a", "one twice"),
        ("--conductivity 5=-1", "not negative"),
        ("--conductivity 5=1 5=2", "twice"),
        ("--conductivity 5=much", "not a number"),
        ("--with magic", "Choose from electrode-tortuosity"),
        ("--figures pdf", "Add --report"),
        ("--export o", "Pass --active"),
        ("--export o --active 9 --axis 1", "do not cross axis 1"),
        ("--active 0 --with impedance", "both pore and active"),
        ("--pores 4", "labels are 0, 5, 9"),
        ("--mask scan.tif", "mask has the shape"),
        ("--outside 0 5 9", "leave nothing"),
        ("--axis 3", "axis"),
        ("--export bars.tif --overwrite", "replace the input"),
        ("--export o --csv o --active 9", "two results"),
    ],
)
def test_bad_options_are_named(run, bars, options, message):
    assert message in run(f"measure bars.tif {options}", 2)
    assert not Path("o").exists()


def test_images_that_are_no_labels_are_refused(run):
    np.save("grey.npy", np.random.default_rng(0).random((8, 8, 8)))
    assert "--threshold" in run("measure grey.npy", 2)
    np.save("gaps.npy", np.where(np.eye(6), np.nan, 1))
    assert "--outside nan" in run("measure gaps.npy", 2)
    assert measured(run, "gaps.npy --outside nan")["phases"][0]["fraction"] == 1


def test_a_design_names_its_phases_and_their_percolation(run):
    options = "--shape 10 10 10 --fraction 0.5 0.04 --tortuosity 2 --tolerance 9 --iterations 10"
    assert re.search(
        r"Tortuosity axis 2 .* label 1", run(f"design {options} --out d --figures svg")
    )
    design = enn.VoxelFields.load("d/design.tif")
    rows = list(csv.DictReader(Path("d/phases.csv").read_text().splitlines()))
    for label, row in zip(range(3), rows, strict=True):
        share = enn.PercolatingFraction()(design.tensor(phase=label))[0, 1].item()
        assert float(row["percolating, axis 1"]) == pytest.approx(share, rel=1e-3)
    assert Path("d/volume.svg").exists()
