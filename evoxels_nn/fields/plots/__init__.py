"""Pictures of fields. They need no display: `save` a figure, or show it in a notebook.

A `source` is a `VoxelFields`, an array `(*space)` or a layer's output `(1, channels, *space)`.
Of a time series the last frame is drawn, and of several channels the first. All pictures take:

- `limits`: the ends of the colour scale. Without them, whole numbers are labels.
- `names`: for the legend, such as `{0: "pore", 1: "nickel"}`.
- `label`: the title of the colour bar.
- `solid`: an array that is nonzero where the field has no meaning. It is drawn in grey.

>>> figure = enn.plots.orthogonal(enn.synthetic.voronoi((16, 16, 16), grains=5))
>>> len(figure.axes)  # three slices and the colour bar
4
"""

from evoxels_nn.fields.plots.canvas import new_figure as new_figure
from evoxels_nn.fields.plots.canvas import save
from evoxels_nn.fields.plots.canvas import to_image as to_image
from evoxels_nn.fields.plots.runs import LiveView, energy, gif
from evoxels_nn.fields.plots.sections import orthogonal, section, slider
from evoxels_nn.fields.plots.volumes import volume

__all__ = ["LiveView", "energy", "gif", "orthogonal", "save", "section", "slider", "volume"]
