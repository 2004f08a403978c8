"""The parameters of an electrode that PyBaMM and BPX take from a scan."""

import json
import math
from pathlib import Path
from typing import Any

import torch

from evoxels_nn import properties
from evoxels_nn.errors import warn_of_assumption
from evoxels_nn.fields.atomic import write_text
from evoxels_nn.fields.units import metres
from evoxels_nn.measurement.specimen import Specimen
from evoxels_nn.measurement.survey import Survey

VERSION = 2
_NEARLY_BARE = 0.99  # of the particles' surface


def check(specimen: Specimen) -> None:
    """Refuse now what could not be exported after the solves."""
    specimen.warn_of_open_side()
    if metres(specimen.fields.unit) is None:
        raise ValueError(
            "`export` needs the voxel size. Give the image one, as in `spacing=0.4` `unit='um'`."
        )
    if specimen.image.ndim != 3:
        raise ValueError("`export` needs a volume, since a section has other paths and areas.")
    if specimen.axis not in specimen.axes:
        raise ValueError(
            "`export` needs the `axis` along which the sample keeps its cross-section."
        )
    solids = set(specimen.labels if specimen.pores.labels else ()) - set(specimen.pores.labels)
    if specimen.active is None and len(solids) > 1:
        raise ValueError(
            f"`export` must know which of {specimen.name(*sorted(solids))} store charge. "
            "Pass `active=LABEL`."
        )
    if any(any(specimen.conductivity.get(label, ())) for label in specimen.pores.labels):
        raise ValueError(
            f"`export` takes `conductivity` for the electronic one, but the pores "
            f"({specimen.pores.name}) conduct ions. Give it for the solids alone, in S/m."
        )


def write(path: str | Path, survey: Survey, electrode: str) -> None:
    write_text(path, json.dumps(_parameters(survey, electrode.capitalize()), indent=2) + "\n")


def _parameters(survey: Survey, side: str) -> dict[str, Any]:
    specimen, axis = survey.specimen, survey.specimen.axis
    phases = specimen.electrode()
    fraction = properties.VolumeFraction(specimen.mask)
    porosity, active = (fraction(phase).item() for phase in phases.split(1, 1))
    in_metres = [h * (metres(specimen.fields.unit) or 1) for h in specimen.spacing]
    contacts = properties.InterfacialArea(in_metres, mask=specimen.mask)
    wetted = contacts(phases)[0, 0, 1].item()
    particles, sample = phases[:, 1:], 1 if specimen.mask is None else specimen.mask
    area = contacts(torch.cat([sample - particles, particles], 1))[0, 0, 1].item()
    efficiency = survey.effective_diffusivity(specimen.pores, axis)
    if not (wetted and efficiency):
        lack = f"do not cross axis {axis}" if wetted else "touch no active material"
        raise ValueError(f"There is nothing to export: the pores {lack}. Check `pores` and `axis`.")
    radius = 3 * active / area  # PyBaMM rebuilds the active fraction, and so the capacity, as aR/3
    if (share := min(wetted / area, 1.0)) < _NEARLY_BARE:
        warn_of_assumption(
            f"The pores touch only {share:.0%} of the particles' surface, and cell models take all "
            "of it to react. Multiply your exchange-current density or reaction rate constant by "
            'the exported "reaction rate factor".'
        )
    pybamm = {
        f"{side} electrode porosity": porosity,
        f"{side} electrode active material volume fraction": active,
        f"{side} particle radius [m]": radius,
        # Its default model ignores a tortuosity factor.
        f"{side} electrode Bruggeman coefficient (electrolyte)": math.log(efficiency, porosity),
    }
    bpx = {
        "Porosity": porosity,
        "Transport efficiency": efficiency,
        "Surface area per unit volume [m-1]": area,
        "Particle radius [m]": radius,
    }
    if specimen.conductivity:
        if not (conductivity := survey.result["effective_conductivity"][axis]):
            raise ValueError(
                f"There is no conductivity to export: the conducting solids do not cross axis "
                f"{axis}. Check `conductivity`, or leave it out."
            )
        bpx["Conductivity [S.m-1]"] = conductivity
        pybamm[f"{side} electrode conductivity [S.m-1]"] = bpx["Conductivity [S.m-1]"]
        pybamm[f"{side} electrode Bruggeman coefficient (electrode)"] = 0.0  # it is effective
    return {
        "format": "evoxels-nn electrode parameters",
        "version": VERSION,
        "file": survey.result["file"],
        "axis": axis,
        "reaction rate factor": share,
        "PyBaMM": pybamm,
        "BPX": {f"{side} electrode": bpx},
    }
