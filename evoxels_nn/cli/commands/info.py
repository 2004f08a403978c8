"""Show an image's shape, spacing, labels and their fractions, or how a table would be read.

examples:
  evoxels-nn info scan.tif
  evoxels-nn info cell.mpt --fields Ewe/V --rows "cycle number=2"
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from evoxels_nn.cli import images, tables, values
from evoxels_nn.cli.parser import Parser
from evoxels_nn.fields.choice import describe
from evoxels_nn.fields.selection import MOST_LABELS, is_greyscale
from evoxels_nn.fields.spreadsheets.opening import may_be_table
from evoxels_nn.fields.tables import as_text


def main(argv: Sequence[str]) -> int:
    parser = Parser("info", __doc__)
    parser.add_argument(
        "image", nargs="?", type=values.path, help=f"{images.HELP}; or a table of text"
    )
    images.add_image_options(parser)
    tables.add_table_options(parser)
    options = parser.read(argv, ["image"])
    if options.shape is None and may_be_table(Path(options.image)):
        tables.show(Path(options.image), options)
        return 0
    if options.time or options.rows or options.fields:
        raise ValueError(
            f"--time, --fields and --rows are for tables, and {options.image} is none."
        )
    fields = images.load_image(options.image, options)
    lines = describe(fields)
    if (times := fields.times) is not None:
        lines["frames"] = f"{len(times)}, from t = {times[0]:g} to {times[-1]:g}"
    images.show(lines)
    for name, array in fields.items():
        channels = (1, *array.shape[: -len(fields.shape)])[-1]
        print(f"\n{name}: {array.dtype}, shape {array.shape}", end="")
        print(f", {channels} channels" if channels > 1 else "")
        print(_values(array, fields.colours))
    return 0


def _values(array: np.ndarray, colours: dict[int, str] | None) -> str:
    labels, counts = np.unique(array, return_counts=True)
    is_nan = np.isnan(labels)
    gaps = f"\n{counts[is_nan].sum()} voxels are NaN." if is_nan.any() else ""
    if len(labels) > MOST_LABELS:
        known, mean = labels[~is_nan], np.average(labels[~is_nan], weights=counts[~is_nan])
        advice = "\nIt is greyscale: choose a phase with --threshold." * is_greyscale(array)
        return (
            f"{len(known)} values from {known[0]:g} to {known[-1]:g}, mean {mean:g}{gaps}{advice}"
        )
    rows = [
        {"label": label, "fraction": f"{share:.4f}"}
        | ({"colour": colours[label]} if colours else {})
        for label, share in zip(labels.tolist(), counts / array.size, strict=True)
    ]
    return as_text(rows) + gaps
