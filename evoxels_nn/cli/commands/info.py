"""Show an image's shape, spacing, labels and their fractions.

example:
  evoxels-nn info scan.tif
"""

from collections.abc import Sequence

import numpy as np

from evoxels_nn.cli import images, values
from evoxels_nn.cli.parser import Parser
from evoxels_nn.fields.choice import describe
from evoxels_nn.fields.selection import MOST_LABELS, is_greyscale
from evoxels_nn.fields.tables import as_text


def main(argv: Sequence[str]) -> int:
    parser = Parser("info", __doc__)
    parser.add_argument("image", nargs="?", type=values.path, help=images.HELP)
    images.add_image_options(parser)
    options = parser.read(argv, ["image"])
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
