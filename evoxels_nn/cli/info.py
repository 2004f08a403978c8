"""Show an image's shape, spacing, labels and their fractions.

example:
  evoxels-nn info scan.tif
"""

from collections.abc import Sequence

import numpy as np

from evoxels_nn.cli.options import Parser, load_image
from evoxels_nn.fields.tables import as_text

MOST_LABELS = 32


def main(argv: Sequence[str]) -> int:
    parser = Parser("info", __doc__)
    parser.add_argument("image", nargs="?", help="a file, or a folder or quoted glob of slices")
    parser.add_image_options()
    options = parser.read(argv, ["image"])
    fields = load_image(options.image, options)
    unit = fields.unit or "(no unit given)"
    print(f"shape    {' × '.join(map(str, fields.shape))}")
    print(f"spacing  {' × '.join(f'{h:g}' for h in fields.spacing)} {unit}")
    if fields.times is not None:
        print(f"frames   {len(fields.times)}, from t = {fields.times[0]:g} to {fields.times[-1]:g}")
    for name, array in fields.items():
        print(f"\n{name}: {array.dtype}, shape {array.shape}")
        labels, counts = np.unique(array, return_counts=True)
        if len(labels) > MOST_LABELS:
            print(
                f"{len(labels)} values from {labels[0]:g} to {labels[-1]:g}, mean {array.mean():g}"
            )
            continue
        pairs = zip(labels.tolist(), counts / array.size, strict=True)
        print(as_text([{"label": label, "fraction": f"{share:.4f}"} for label, share in pairs]))
    return 0
