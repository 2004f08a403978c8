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
from evoxels_nn.cli.options import Parser, claim, load_image, single_image
from evoxels_nn.errors import ConvergenceError
from evoxels_nn.fields.tables import as_text, write_csv
from evoxels_nn.properties.transport import tortuosity

_PER_AXIS = ("percolating_fraction", "effective_diffusivity", "tortuosity")


def main(argv: Sequence[str]) -> int:
    parser = Parser("measure", __doc__)
    parser.add_argument("images", nargs="*", help="files, or folders or quoted globs of slices")
    parser.add_phase_options()
    parser.add_argument(
        "--sides",
        choices=("neumann", "periodic"),
        default="neumann",
        help="closed (the default) or joined",
    )
    parser.add_argument("--rtol", type=float, default=1e-4, help="of D_eff and τ (%(default)g)")
    parser.add_argument(
        "--json", action="store_true", help="print a JSON list, one entry per image"
    )
    parser.add_argument("--csv", metavar="FILE", help="also write one row per image")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier --csv file")
    parser.add_image_options()
    options = parser.read(argv, ["images"])
    if options.phase is None and options.threshold is None:
        raise ValueError(
            "Choose the phase with --phase LABEL or --threshold; info lists the labels."
        )
    if options.csv and not options.overwrite:
        claim([Path(options.csv)], overwrite=False)
    results = []
    for path in options.images:
        try:
            results.append(_measure(path, options))
        except (ValueError, OSError, MemoryError, ConvergenceError) as error:
            results.append({"file": path, "error": str(error)})
            prefix = "" if path in str(error) else f"{path}: "
            print(f"evoxels-nn measure: error: {prefix}{error}", file=sys.stderr)
        if options.csv:  # after every file, so that an interruption loses nothing
            write_csv(options.csv, [_flat(result) for result in results])
        if not options.json and "error" not in results[-1]:
            print(_report(results[-1]))
    if options.json:
        print(json.dumps([_finite(result) for result in results], indent=2, allow_nan=False))
    return 2 if any("error" in result for result in results) else 0


def _measure(path: str, options: argparse.Namespace) -> dict[str, Any]:
    fields = load_image(path, options)
    phase, spacing = single_image(fields, options), fields.spacing
    fraction, periodic = properties.VolumeFraction()(phase), options.sides == "periodic"
    effective = [
        properties.EffectiveDiffusivity(axis, spacing, options.sides, options.rtol)(phase)
        for axis in range(len(spacing))
    ]
    unit = fields.unit or ("voxel" if set(spacing) == {1.0} else "(unit of spacing)")
    return {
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
    }


def _report(result: dict[str, Any]) -> str:
    titles = ("percolating", "D_eff", "tortuosity")
    rows = [
        {"axis": axis}
        | {t: f"{result[k][axis]:.5g}" for t, k in zip(titles, _PER_AXIS, strict=True)}
        for axis in range(len(result["shape"]))
    ]
    return (
        f"{result['file']}\nfraction      {result['fraction']:.5g}\n"
        f"surface area  {result['surface_area']:.5g} {result['surface_area_unit']}\n"
        f"{as_text(rows)}\n"
    )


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
