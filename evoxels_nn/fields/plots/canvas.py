"""Figures that need no pyplot, and their files."""

import io
import warnings
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure
from PIL import Image

from evoxels_nn.fields.atomic import atomic_path

# Text stays text that an editor can change. Journals refuse the default Type 3 fonts.
_EDITABLE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none"}


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure without pyplot."""
        return encode(self, "png")


def new_figure(width: float, height: float) -> Figure:
    return _Figure(figsize=(width, height), layout="constrained")


def encode(figure: Figure, kind: str, dpi: float = 100) -> bytes:
    buffer = io.BytesIO()
    with rc_context(_EDITABLE), warnings.catch_warnings():
        if kind == "svg":  # the viewer's fonts draw it
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
        figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()


def to_image(figure: Figure) -> Image.Image:
    return Image.open(io.BytesIO(encode(figure, "png")))


def save(figure: Figure, path: str | Path, dpi: float = 200) -> None:
    """Write a figure atomically, as .png, .pdf or .svg, making its folder if need be.

    >>> enn.plots.save(enn.plots.section(np.eye(8)), "figures/diagonal.pdf")
    """
    content = encode(figure, Path(path).suffix[1:].lower() or "png", dpi)
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)


def literal(text: object) -> str:
    """Keeps matplotlib from reading a name with dollar signs as a formula."""
    return str(text).replace("$", r"\$")
