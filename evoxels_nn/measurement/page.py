"""The report: one HTML page that loads nothing, and its pictures as files on request."""

import argparse
import base64
from collections.abc import Iterable, Iterator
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

    def __init__(self, options: argparse.Namespace) -> None:
        place, self._options = Path(options.report), options
        self.path = place if place.suffix == ".html" else place / "report.html"
        self._sections: list[str] = []

    def paths(self) -> list[Path]:
        """All that may be written."""
        numbers, kinds = range(len(self._options.images)), self._options.figures or ()
        return [self.path, *(self._file(*key) for key in product(numbers, figures.NAMES, kinds))]

    def _file(self, number: int, name: str, kind: str) -> Path:
        prefix = f"{number + 1}-" if len(self._options.images) > 1 else ""
        return self.path.with_name(f"{prefix}{name}.{kind}")

    def add(self, path: str, survey: Survey | None, remarks: list[str]) -> None:
        """`remarks` are the warnings, or the error that left no survey."""
        parts = [f'<p class="verdict">{escape(remark)}</p>' for remark in remarks]
        self._write(path, [*parts, *_tables(survey), *self._pictures(survey)] if survey else parts)

    def _pictures(self, survey: Survey) -> Iterator[str]:
        for name, figure, caption in figures.pictures(survey):
            for kind in self._options.figures or ():
                plots.save(figure, self._file(len(self._sections), name, kind))
            content = base64.b64encode(encode(figure, "svg", dpi=150)).decode()
            yield (
                f'<figure><img alt="{name}" src="data:image/svg+xml;base64,{content}">'
                f"<figcaption>{escape(caption)}</figcaption></figure>"
            )

    def _write(self, title: str, parts: list[str]) -> None:
        self._sections.append("\n".join([f"<h1>{escape(title)}</h1>", *parts]))
        names = escape(", ".join(Path(path).name for path in self._options.images))
        footer = f"<footer>Measured by evoxels-nn {__version__}.</footer>\n</html>\n"
        write_text(
            self.path, "\n".join([f"{_HEAD}<title>{names}</title>", *self._sections, footer])
        )


def _cells(tag: str, cells: Iterable[object]) -> str:
    return "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells)


def _tables(survey: Survey) -> Iterator[str]:
    lines = [
        _cells("th", [name]) + _cells("td", [text]) for name, text in tables.heading(survey).items()
    ]
    yield f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"
    good = " good" if survey.result["large_enough"] else ""
    yield f'<p class="verdict{good}">{escape(tables.verdict(survey))}</p>'
    for title, rows, note in tables.tables(survey):
        body = "".join(f"<tr>{_cells('td', row.values())}</tr>" for row in rows)
        yield f"<h2>{title}</h2>"
        yield f"<table><thead><tr>{_cells('th', rows[0])}</tr></thead>{body}</table>"
        yield f'<p class="note">{escape(note)}</p>'
