"""The report: one HTML page that loads nothing, and its pictures as files on request."""

import base64
from collections.abc import Callable, Iterator, Sequence
from html import escape
from itertools import product
from pathlib import Path

from evoxels_nn import __version__
from evoxels_nn.fields import plots
from evoxels_nn.fields.atomic import write_text
from evoxels_nn.fields.plots.canvas import encode
from evoxels_nn.measurement import figures, tables
from evoxels_nn.measurement.survey import Survey

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 66rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin: 1.8rem 0 0.4rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: 0.2rem 1.6rem 0.2rem 0; border-bottom: 1px solid #ddd; }
thead th { border-bottom-color: #555; }
.note, figcaption, footer { color: #555; font-size: 0.9rem; margin: 0.4rem 0; }
.verdict { border-left: 4px solid #d98a00; background: #f6f6f6; padding: 0.5rem 1rem; }
.verdict.good { border-color: #2c8c3c; }
figure { margin: 2rem 0; break-inside: avoid; }
img { max-width: 100%; }
</style>
"""


class Page:
    """It grows by one section per image, and is written again each time."""

    def __init__(self, place: Path, images: Sequence[str], kinds: Sequence[str] = ()) -> None:
        """`kinds` are the formats in which each picture is saved too."""
        self.path = place if place.suffix == ".html" else place / "report.html"
        self._images = images
        self._kinds = kinds
        self._sections: list[str] = []

    def paths(self) -> list[Path]:
        """All that may be written."""
        keys = product(range(len(self._images)), figures.NAMES, self._kinds)
        return [self.path, *(self._file(*key) for key in keys)]

    def _file(self, number: int, name: str, kind: str) -> Path:
        prefix = f"{number + 1}-" if len(self._images) > 1 else ""
        return self.path.with_name(f"{prefix}{name}.{kind}")

    def add(
        self,
        title: str,
        survey: Survey | None,
        remarks: list[str],
        word: Callable[[str], str] = str,
    ) -> None:
        """`remarks` are the warnings, or the error that left no survey. `word` rewords them."""
        parts = [f"<h1>{escape(title)}</h1>"]
        parts += [f'<p class="verdict">{escape(word(remark))}</p>' for remark in remarks]
        if survey is not None:
            parts += [*tables.as_html(survey), *self._pictures(survey, word)]
        self._sections.append("\n".join(parts))
        names = escape(", ".join(Path(path).name for path in self._images))
        head = f"{_HEAD}<title>{names}</title>"
        footer = f"<footer>Measured by evoxels-nn {__version__}.</footer>\n</html>\n"
        write_text(self.path, "\n".join([head, *self._sections, footer]))

    def _pictures(self, survey: Survey, word: Callable[[str], str]) -> Iterator[str]:
        for name, figure, caption in figures.pictures(survey):
            for kind in self._kinds:
                plots.save(figure, self._file(len(self._sections), name, kind))
            content = base64.b64encode(encode(figure, "svg", dpi=150)).decode()
            yield (
                f'<figure><img alt="{name}" src="data:image/svg+xml;base64,{content}">'
                f"<figcaption>{escape(word(caption))}</figcaption></figure>"
            )
