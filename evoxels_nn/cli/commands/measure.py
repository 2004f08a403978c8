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
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from evoxels_nn.backend import memory
from evoxels_nn.cli import images, ranks
from evoxels_nn.cli.commands import measure_options
from evoxels_nn.cli.outputs import claim
from evoxels_nn.cli.terminal import as_flags
from evoxels_nn.errors import ConvergenceError
from evoxels_nn.fields.tables import write_csv
from evoxels_nn.measurement import export, tables
from evoxels_nn.measurement.options import Options
from evoxels_nn.measurement.result import warnings_kept
from evoxels_nn.measurement.specimen import Specimen
from evoxels_nn.measurement.survey import Result, Survey, require_memory

_FAILURES = (ValueError, OSError, ImportError, MemoryError, ConvergenceError)


def main(argv: Sequence[str]) -> int:
    options = measure_options.read(argv, __doc__)
    asked = measure_options.as_options(options)
    page = None
    paths = [Path(path) for path in (options.csv, options.export) if path]
    if ranks.mesh(options.device) is not None:
        measure_options.check_splittable(options)
    if options.report:
        from evoxels_nn.measurement.page import Page  # it loads matplotlib

        page = Page(Path(options.report), options.images, options.figures or ())
    with ranks.together(options.device):
        claim(paths + (page.paths() if page else []), options)
    results: list[Result] = []
    faults: dict[str, object] = {}
    for path in options.images:
        survey = None
        with _noting(faults, path), warnings_kept() as warned, ranks.together(options.device):
            survey = _measure(path, asked, options)
        results.append(survey.result if survey else {"file": path, "error": str(faults[path])})
        # After every file, so that an interruption loses nothing, and each on its own.
        if options.csv and ranks.is_first():
            with _noting(faults, options.csv):
                write_csv(options.csv, [row for r in results for row in tables.csv_rows(r)])
        if options.export and survey:
            with _noting(faults, options.export):
                export.write(options.export, survey, options.electrode)
        if page:
            with _noting(faults, options.report):
                page.add(path, survey, warned if survey else [str(faults[path])], as_flags)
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
        text = faults[path] = as_flags(str(error))
        text = text if path in text else f"{path}: {text}"
        print(f"evoxels-nn measure: error: {text}", file=sys.stderr)


def _measure(path: str, asked: Options, options: argparse.Namespace) -> Survey:
    fields = images.load_image(path, options, ranks.mesh(options.device))
    require_memory(fields, asked, bool(options.report or options.export))
    specimen = Specimen(fields, measure_options.with_cropped_mask(asked, options, fields.shape))
    if options.export:
        export.check(specimen)
    survey = Survey(path, specimen, for_report=bool(options.report))
    survey.run()
    if not options.json:
        print(f"{path}\n{tables.as_plain_text(survey)}\n", flush=True)
    return survey
