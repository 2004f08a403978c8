"""`measure --with stiffness permeability`."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import evoxels_nn as enn


@pytest.fixture(autouse=True)
def _plates(run):
    """Normal to axis 2: half is a slit of 10 µm, and two solids have a quarter each."""
    labels = np.zeros((6, 4, 40), np.uint8)
    labels[..., :10], labels[..., 30:] = 1, 2
    enn.VoxelFields(labels, 0.5, unit="um").save("plates.tif")


def measured(run, line):
    return json.JSONDecoder().raw_decode(run(f"measure plates.tif {line} --json"))[0][0]


def test_plates_have_their_analytic_values_in_physical_units(run):
    line = "--names 0=pore 1=Ni --with stiffness permeability --young Ni=200 2=40 --csv all.csv"
    result = measured(run, line)
    assert result["young_modulus"] == pytest.approx([60, 60, 0], rel=1e-3)
    assert result["poisson_ratio"][0][1] == pytest.approx(0.3, rel=1e-3)
    assert result["shear_modulus"] == pytest.approx([0, 0, 60 / 2.6], rel=1e-3)
    slit = 0.5 * 10e-6**2 / 12
    assert result["permeability"] == pytest.approx([slit, slit, 0], rel=0.01, abs=0)
    assert (result["stiffness_unit"], result["permeability_unit"]) == ("GPa", "m²")
    row = next(csv.DictReader(Path("all.csv").read_text().splitlines()))
    assert float(row["stiffness_0_1"]) == pytest.approx(60 * 0.3 / 0.91, rel=1e-3)


@pytest.mark.parametrize(
    ("line", "young", "solid"),
    [
        ("--phase 1 --with stiffness", 0.25, "label 1"),
        ("--phase 1 2 --with stiffness --young 8", 4, "labels 1, 2"),
        ("--phase 0 --with stiffness permeability", 0.5, "all but label 0"),
        ("--threshold 2 --with stiffness", 0.25, "values of 2 and above"),
        ("--pores 0 --with stiffness --young 8 --poisson 1=0 2=0", 4, "label 2"),
        ("--with stiffness --young 0 4 0", 1, "label 1"),
    ],
)
def test_the_solid_is_named(run, line, young, solid):
    assert measured(run, line)["young_modulus"][0] == pytest.approx(young, rel=1e-3)
    assert solid in run(f"measure plates.tif {line}").partition("\nsolid")[2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--young 1=3", "Add --with stiffness"),
        ("--with stiffness --young 1=-3", "young"),
        ("--with stiffness --young 1=0", "no solid"),
        ("--with stiffness --young 7=1", "Its labels are 0, 1, 2"),
        ("--with stiffness --young 1=3 --poisson 0.5", "between −1 and 0.5"),
        ("--with stiffness --young 1=3 2=1 --poisson 1=0.2", "leaves out label 2"),
        ("--with stiffness --outside 1 --mask cylinder --axis 2", "--crop"),
        ("--with stiffness --phase 1 --young 2=3", "not in the chosen phase"),
        ("--with stiffness permeability --pores 0 --young 0=3", "both pore and solid"),
        ("--with permeability --sides periodic", "PermeabilityTensor"),
    ],
)
def test_bad_input_is_refused(run, line, message):
    assert message in run(f"measure plates.tif {line}", 2)


def test_the_report_shows_the_flow_and_the_stress(run):
    run("measure plates.tif --phase 0 --with stiffness permeability --report page")
    page = Path("page/report.html").read_text(encoding="utf-8")
    assert all(part in page for part in ('alt="flow"', 'alt="stress"', "permeability (m²)"))
