"""What `measure` returns."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from html import escape
from pathlib import Path
from typing import Any

from evoxels_nn.fields.atomic import check_writable
from evoxels_nn.inputs import check_choice
from evoxels_nn.measurement import export, tables
from evoxels_nn.measurement.survey import Survey


class Measurement:
    """The properties of one image. Printed, or as the last line of a cell, it is a set of tables.

    Attributes:
        warnings: the text of each warning that measuring gave. The report repeats them.

    >>> enn.measure(np.tile(np.arange(16) < 4, (8, 1)), phase=0).to_dict()["fraction"]
    0.75
    """

    def __init__(self, survey: Survey, warnings: list[str]) -> None:
        self._survey = survey
        self.warnings = warnings
        self._for_report: tuple[Survey, list[str]] | None = None

    def to_dict(self) -> dict[str, Any]:
        """The image's entry in what `--json` prints. `None` stands for infinity and the unknown."""
        return tables.strict(self._survey.result)

    def report(self, folder: str | Path, figures: Sequence[str] = ()) -> Path:
        """Write `report.html`, one page with the tables and the pictures, and give its path.

        It first measures what the page shows besides: intervals, sizes and the impedance. With
        `figures`, of "png", "pdf" and "svg", each picture is saved as a file too.
        """
        from evoxels_nn.measurement.page import Page  # it loads matplotlib

        kinds = [figures] if isinstance(figures, str) else figures
        for kind in kinds:
            check_choice("entry of figures", kind, ("png", "pdf", "svg"))
        title = self._survey.result["file"] or "Measurement"
        page = Page(Path(folder).expanduser(), [title], kinds)
        check_writable(page.path)
        if self._for_report is None:
            with warnings_kept() as more:
                self._for_report = self._survey.completed_for_report(), more
        survey, more = self._for_report
        page.add(title, survey, [*dict.fromkeys(self.warnings + more)])
        return page.path

    def export(self, path: str | Path, electrode: str = "positive") -> None:
        """Write the parameters of the "positive" or "negative" electrode for PyBaMM and BPX."""
        check_choice("electrode", electrode, ("positive", "negative"))
        export.check(self._survey.specimen)
        path = Path(path).expanduser()
        if path.exists() and path.suffix.lower() != ".json":
            raise FileExistsError(f"This would replace {path}. Give a name that ends in .json.")
        export.write(path, self._survey, electrode)

    def __repr__(self) -> str:
        return tables.as_plain_text(self._survey)

    def _repr_html_(self) -> str:
        remarks = [f"<p><em>{escape(text)}</em></p>" for text in self.warnings]
        return "\n".join([*remarks, *tables.as_html(self._survey, "h4")])


@contextmanager
def warnings_kept() -> Iterator[list[str]]:
    """Yields a list that gets the text of each warning. They are still shown as they come."""
    texts: list[str] = []
    show = warnings.showwarning

    def keep(message: Warning | str, *arguments: Any, **options: Any) -> None:
        texts.append(str(message))
        show(message, *arguments, **options)

    with warnings.catch_warnings():  # in it, Python does not skip what it has shown before
        warnings.showwarning = keep
        yield texts
