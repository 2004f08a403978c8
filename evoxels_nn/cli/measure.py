"""Measure a phase: its fraction and surface area, and on each axis its percolation, D_eff and τ.

D_eff is relative to the phase's own diffusivity. Where no path crosses, τ is inf (null in JSON).

examples:
  evoxels-nn measure scan.tif --phase 0
  evoxels-nn measure scans/*.tif --phase 0 --csv results.csv
"""

import argparse
import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from evoxels_nn import properties
from evoxels_nn.cli import images, memory, values
from evoxels_nn.cli.outputs import claim
from evoxels_nn.cli.parser import Parser
from evoxels_nn.errors import ConvergenceError
from evoxels_nn.fields.tables import as_text, write_csv
from evoxels_nn.properties.transport import tortuosity

_PER_AXIS = ("percolating_fraction", "effective_diffusivity", "tortuosity")
_BYTES_PER_VOXEL = (30, 60)  # at least, and usually


def main(argv: Sequence[str]) -> int:
    parser = Parser("measure", __doc__)
    parser.add_argument("images", nargs="*", type=values.path, help=f"each {images.HELP}")
    images.add_phase_options(parser)
    parser.add_argument(
        "--sides",
        type=values.word,
        choices=("neumann", "periodic"),
        default="neumann",
        help="closed (the default) or joined",
    )
    parser.add_argument("--rtol", type=float, default=1e-4, help="of D_eff and τ (%(default)g)")
    parser.add_argument(
        "--json", action="store_true", help="print a JSON list, one entry per image"
    )
    parser.add_argument(
        "--csv", type=values.path, metavar="FILE", help="also write one row per image"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier --csv file")
    images.add_image_options(parser)
    options = parser.read(argv, ["images"])
    if options.phase is None and options.threshold is None:
        raise ValueError(
            "Choose the phase with --phase LABEL or --threshold; info lists the labels."
        )
    if options.csv:
        claim([Path(options.csv)], options)
    results, is_lost = [], False
    for path in options.images:
        try:
            with memory.explained():
                results.append(_measure(path, options))
        except (ValueError, OSError, ImportError, MemoryError, ConvergenceError) as error:
            results.append({"file": path, "error": str(error)})
            _complain(error if path in str(error) else f"{path}: {error}")
        if options.csv:  # after every file, so that an interruption loses nothing
            try:
                write_csv(options.csv, [_flat(result) for result in results])
                is_lost = False
            except OSError as error:  # the results are still printed
                _complain(error)
                is_lost = True
    if options.json:
        print(json.dumps([_finite(result) for result in results], indent=2, allow_nan=False))
    return 2 if is_lost or any("error" in result for result in results) else 0


def _complain(error: object) -> None:
    print(f"evoxels-nn measure: error: {error}", file=sys.stderr)


def _measure(path: str, options: argparse.Namespace) -> dict[str, Any]:
    fields = images.load_image(path, options)
    least, usual = (size * math.prod(fields.shape) for size in _BYTES_PER_VOXEL)
    memory.require(least, usual, "Measuring it", options.device)
    phase, spacing = images.single_image(fields, options), fields.spacing
    fraction, periodic = properties.VolumeFraction()(phase), options.sides == "periodic"
    effective = [
        properties.EffectiveDiffusivity(axis, spacing, options.sides, options.rtol)(phase)
        for axis in range(len(spacing))
    ]
    unit = fields.unit or ("voxel" if set(spacing) == {1.0} else "(unit of spacing)")
    result = {
        "file": path,
        "shape": list(fields.shape),
        "spacing": list(spacing),
        "unit": fields.unit,
        "fraction": fraction.item(),
        "surface_area": properties.SurfaceArea(spacing, periodic)(phase).item(),
        "surface_area_unit": f"1/{unit}",
        "percolating_fraction": properties.PercolatingFraction()(phase)[0].tolist(),
        "effective_diffusivity": [value.item() for value in effective],
        "tortuosity": [tortuosity(fraction, value).item() for value in effective],
        "axes": fields.axes,
        "phase": options.phase,
        "threshold": options.threshold,
    }
    if not options.json:
        _report(result, images.describe(fields, options))
    return result


def _report(result: dict[str, Any], lines: dict[str, str]) -> None:
    titles, names = ("percolating", "D_eff", "tortuosity"), result["axes"]
    rows = [
        {"axis": f"{axis} ({names[axis]})" if names else axis}
        | {t: f"{result[k][axis]:.5g}" for t, k in zip(titles, _PER_AXIS, strict=True)}
        for axis in range(len(result["shape"]))
    ]
    area = f"{result['surface_area']:.5g} {result['surface_area_unit']}"
    print(result["file"])
    images.show(lines | {"fraction": f"{result['fraction']:.5g}", "surface area": area})
    print(f"{as_text(rows)}\n")


def _flat(result: dict[str, Any]) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for key, value in result.items():
        row |= (
            {f"{key}_{i}": v for i, v in enumerate(value)}
            if isinstance(value, list)
            else {key: value}
        )
    return row


def _finite(result: dict[str, Any]) -> dict[str, Any]:
    if "tortuosity" not in result:
        return result
    return result | {"tortuosity": [None if math.isinf(t) else t for t in result["tortuosity"]]}
