"""Puts a scan into a cell model, and checks that PyBaMM has understood it.

    evoxels-nn measure scan.tif --spacing 0.4um --active 85 --export cathode.json
    python recipes/pybamm_cell.py cathode.json

It needs `pip install "pybamm[bpx]"`, and not evoxels-nn. PyBaMM's telemetry is off.
"""

import json
import math
import os
import sys
import tempfile
import warnings
from pathlib import Path

FARADAY = 96485.33212


def _electrode(voltage, stoichiometries):
    return {
        "Thickness [m]": 7e-5,
        "Porosity": 0.3,
        "Transport efficiency": 0.16,
        "Conductivity [S.m-1]": 10.0,
        "Particle radius [m]": 5e-6,
        "Surface area per unit volume [m-1]": 3.6e5,
        "Maximum concentration [mol.m-3]": 4e4,
        "Minimum stoichiometry": stoichiometries[0],
        "Maximum stoichiometry": stoichiometries[1],
        "Diffusivity [m2.s-1]": 1e-14,
        "Reaction rate constant [mol.m-2.s-1]": 2e-5,
        "OCP [V]": voltage,
        "Entropic change coefficient [V.K-1]": 0.0,
    }


def _made_up_cell():
    """Round numbers for all that a scan cannot give."""
    return {
        "Header": {"BPX": "1.0.0", "Model": "DFN"},
        "Parameterisation": {
            "Cell": {
                "Electrode area [m2]": 0.01,
                "External surface area [m2]": 0.02,
                "Volume [m3]": 2e-6,
                "Number of electrode pairs connected in parallel to make a cell": 1,
                "Lower voltage cut-off [V]": 3.0,
                "Upper voltage cut-off [V]": 4.2,
                "Nominal cell capacity [A.h]": 0.2,
                "Reference temperature [K]": 298.15,
            },
            "Electrolyte": {
                "Cation transference number": 0.3,
                "Conductivity [S.m-1]": 1.0,
                "Diffusivity [m2.s-1]": 3e-10,
            },
            "Negative electrode": _electrode("0.5 - 0.5 * x", (0.2, 0.8)),
            "Positive electrode": _electrode("4.6 - 1.5 * x", (0.2, 0.8)),
            "Separator": {"Thickness [m]": 2e-5, "Porosity": 0.5, "Transport efficiency": 0.3},
        },
        "State": {
            "Initial conditions": {
                "Initial state-of-charge": 0.5,
                "Initial temperature [K]": 298.15,
                "Initial electrolyte concentration [mol.m-3]": 1000.0,
            },
            "Thermal environment": {"Ambient temperature [K]": 298.15},
        },
    }


def _with_bpx(pybamm, export):
    cell = _made_up_cell()
    for electrode, entries in export["BPX"].items():
        cell["Parameterisation"][electrode].update(entries)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        (path := Path(folder, "cell.json")).write_text(json.dumps(cell))
        return pybamm.ParameterValues.create_from_bpx(path)


def with_wetted_share(parameters, electrode, export):
    """Slow the kinetics by the share of the particles' surface that binder covers."""
    name, factor = (
        f"{electrode} exchange-current density [A.m-2]",
        export.get("reaction rate factor", 1.0),
    )
    bare = parameters[name]
    parameters.update({name: lambda *arguments: factor * bare(*arguments)})
    return parameters


def _as_simulated(pybamm, parameters, electrode):
    """The transport efficiency that the model uses, and the capacity in A·h."""
    solution = pybamm.Simulation(pybamm.lithium_ion.DFN(), parameter_values=parameters).solve(
        [0, 60]
    )
    side = electrode.split()[0].lower()
    names = f"X-averaged {side} electrolyte transport efficiency", f"{electrode} capacity [A.h]"
    return [float(solution[name].entries.flat[0]) for name in names]


def _capacity(parameters, electrode, active_fraction):
    volume = math.prod(
        parameters[name]
        for name in (
            f"{electrode} thickness [m]",
            "Electrode height [m]",
            "Electrode width [m]",
            "Number of electrodes connected in parallel to make a cell",
        )
    )
    most = parameters[f"Maximum concentration in {electrode.lower()} [mol.m-3]"]
    return active_fraction * volume * most * FARADAY / 3600


def check(path):
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    export = json.loads(Path(path).read_text(encoding="utf-8"))
    ((electrode, scan),) = export["BPX"].items()
    active_fraction = export["PyBaMM"][f"{electrode} active material volume fraction"]
    direct = pybamm.ParameterValues("Chen2020")
    direct.update(export["PyBaMM"])
    for route, parameters in (("PyBaMM", direct), ("BPX", _with_bpx(pybamm, export))):
        parameters = with_wetted_share(parameters, electrode, export)
        found = _as_simulated(pybamm, parameters, electrode)
        expected = scan["Transport efficiency"], _capacity(parameters, electrode, active_fraction)
        for name, a, b in zip(("transport efficiency", "capacity"), found, expected, strict=True):
            print(f"{route}: {name} {a:.6g}, from the scan {b:.6g}")
            if not math.isclose(a, b, rel_tol=1e-5):
                raise RuntimeError(f"By way of {route}, the {name} is not the scan's.")


if __name__ == "__main__":
    check(sys.argv[1])
