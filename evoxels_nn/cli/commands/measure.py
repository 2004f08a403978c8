"""Measure every label of an image, or one phase.

For each label it gives the fraction, and on each axis the percolation, D_eff and τ; then contact
areas, triple lines, and whether the volume is large enough. ± marks a 95% interval. With --phase
or --threshold it gives one phase and its surface area, in less time.

D_eff is relative to the phase's own diffusivity. Where no path crosses, τ is inf (null in JSON).
Under torchrun the ranks share each volume.

examples:
  evoxels-nn measure scan.tif
  evoxels-nn measure scan.tif --names 0=pore 1=NMC 2=binder --active 1 --report DIR
  evoxels-nn measure scan.tif --phase 0 --with electrode-tortuosity sizes
  evoxels-nn measure scan.tif --pores 0 --with stiffness permeability --young 1=140 2=0.9
  evoxels-nn measure scans/*.tif --phase 0 --csv results.csv
"""

import argparse
import json
import math
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from evoxels_nn.backend import memory
from evoxels_nn.cli import images, ranks
from evoxels_nn.cli.commands import measure_options
from evoxels_nn.cli.outputs import claim
from evoxels_nn.errors import ConvergenceError
from evoxels_nn.fields.tables import as_text, write_csv
from evoxels_nn.measurement import export, tables
from evoxels_nn.measurement.specimen import Specimen
from evoxels_nn.measurement.survey import Result, Survey

_BYTES_PER_VOXEL = {
    "one phase": (30, 60),
    "more": (50, 130),
    "stiffness": (150, 200),
    "permeability": (80, 450),
}  # at least, and usually
_FAILURES = (ValueError, OSError, ImportError, MemoryError, ConvergenceError)


def main(argv: Sequence[str]) -> int:
    options, page = measure_options.read(argv, __doc__), None
    paths = [Path(path) for path in (options.csv, options.export) if path]
    if ranks.mesh(options.device) is not None:
        measure_options.check_splittable(options)
    if options.report:
        from evoxels_nn.measurement.page import Page  # it loads matplotlib

        page = Page(options)
    with ranks.together(options.device):
        claim(paths + (page.paths() if page else []), options)
    results: list[Result] = []
    faults: dict[str, object] = {}
    for path in options.images:
        survey = None
        with _noting(faults, path), _warnings_kept() as warned, ranks.together(options.device):
            survey = _measure(path, options)
        results.append(survey.result if survey else {"file": path, "error": str(faults[path])})
        # After every file, so that an interruption loses nothing, and each on its own.
        if options.csv and ranks.is_first():
            with _noting(faults, options.csv):
                write_csv(options.csv, [row for r in results for row in tables.csv_rows(r)])
        if options.export and survey:
            with _noting(faults, options.export):
                export.write(options.export, survey)
        if page:
            with _noting(faults, options.report):
                page.add(path, survey, warned if survey else [str(faults[path])])
    if options.json:
        print(json.dumps(tables.strict(results), indent=2, allow_nan=False))
    elif page and page.path.exists():
        print(f"The report is {page.path}.")
    return 2 if faults or any("error" in result for result in results) else 0


@contextmanager
def _noting(faults: dict[str, object], path: str) -> Iterator[None]:
    """Report a failure and go on. A later success with the same file makes up for it."""
    try:
        with memory.explained():
            yield
        faults.pop(path, None)
    except _FAILURES as error:
        faults[path], text = str(error), error if path in str(error) else f"{path}: {error}"
        print(f"evoxels-nn measure: error: {text}", file=sys.stderr)


@contextmanager
def _warnings_kept() -> Iterator[list[str]]:
    """They are shown as they come, and belong in the report too."""
    texts, show = list[str](), warnings.showwarning

    def keep(*arguments: Any, **options: Any) -> None:
        texts.append(str(arguments[0]))
        show(*arguments, **options)

    warnings.showwarning = keep
    try:
        yield texts
    finally:
        warnings.showwarning = show


def _measure(path: str, options: argparse.Namespace) -> Survey:
    fields = images.load_image(path, options, ranks.mesh(options.device))
    is_chosen = images.has_phase(options)
    is_plain = is_chosen and not (getattr(options, "with") or options.report or options.export)
    jobs = ["one phase"] if is_plain else ["more", *(getattr(options, "with") or ())]
    least, usual = map(max, zip(*(_BYTES_PER_VOXEL.get(job, (0, 0)) for job in jobs), strict=True))
    size = math.prod(fields.held)
    memory.require(least * size, usual * size, "Measuring it", options.device)
    specimen = Specimen(fields, options)
    if options.export:
        export.check(specimen)
    survey = Survey(path, specimen)
    survey.run()
    if not options.json:
        print(path)
        images.show(tables.heading(survey))
        parts = [as_text(table.rows) for table in tables.tables(survey)] + [tables.verdict(survey)]
        print("\n" * (not is_chosen) + "\n\n".join(filter(None, parts)) + "\n")
    return survey
