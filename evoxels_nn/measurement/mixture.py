"""The conductivity of a specimen's phases together."""

import numpy as np

from evoxels_nn import properties
from evoxels_nn.errors import warn_of_assumption
from evoxels_nn.fields.units import metres
from evoxels_nn.measurement.specimen import Specimen


def conductivity(specimen: Specimen, axis: int) -> float:
    options = specimen.options
    table = {label: own for label, own in specimen.conductivity.items() if any(own)}
    if not specimen.resistances and all(len(own) == 1 for own in table.values()):
        local = np.zeros(specimen.image.shape, np.float32)  # one field takes less time and memory
        for label, (value,) in table.items():
            local[specimen.voxels((label,))] = value
        plain = properties.EffectiveDiffusivity(axis, specimen.spacing, options.sides, options.rtol)
        return plain(specimen.tensor(local), specimen.mask).item()
    values = [np.broadcast_to(own, specimen.image.ndim).tolist() for own in table.values()]
    matrix = [[specimen.resistances.get((min(a, b), max(a, b)), 0) for a in table] for b in table]
    setting = axis, _in_metres(specimen), options.sides, options.rtol
    weights = specimen.tensor(np.stack([specimen.voxels((label,)) for label in table]))
    return properties.EffectiveConductivity(values, matrix, *setting)(weights, specimen.mask).item()


def _in_metres(specimen: Specimen) -> list[float]:
    factor = metres(specimen.fields.unit)
    if specimen.resistances and not factor:
        warn_of_assumption(
            "The voxel size has no known unit, so `interface_resistance` times `conductivity` is "
            "taken as a length in the unit of the spacing. For SI units, give the image its "
            "`spacing` and `unit`."
        )
    return [h * (factor or 1) for h in specimen.spacing]
