"""A survey's results as tables, for the terminal, the page and CSV."""

import math
from collections.abc import Iterable, Iterator
from html import escape
from typing import Any, NamedTuple

from evoxels_nn.fields.choice import describe
from evoxels_nn.fields.tables import as_lines, as_text, to_digits_of
from evoxels_nn.measurement.mechanics import Solids
from evoxels_nn.measurement.survey import LARGE_ENOUGH, Result, Survey, widest_interval
from evoxels_nn.properties.elasticity.materials import PAIRS


class Table(NamedTuple):
    title: str
    rows: list[dict[str, Any]]
    note: str = ""  # what the columns mean, for the page


def _table(title: str, note: str, columns: list[str], rows: Iterable[Iterable[Any]]) -> Table:
    return Table(title, [dict(zip(columns, row, strict=True)) for row in rows], note)


def _number(value: float) -> str:
    return "n/a" if math.isnan(value) else f"{value:.5g}"


def _solved(value: float, survey: Survey) -> str:
    """With the digits that `rtol` leaves, and no more than other numbers have."""
    digits = min(round(-math.log10(survey.options.rtol)) + 1, 5)
    return "n/a" if math.isnan(value) else f"{float(f'{value:.{max(digits, 2)}g}'):.5g}"


def _with_interval(value: float, half: float | None) -> str:
    if half is None or not math.isfinite(value):
        return _number(value)
    return f"{value:.3g} ± ?" if math.isnan(half) else " ± ".join(to_digits_of(half, value, half))


def _axis(survey: Survey, axis: int) -> str:
    names = survey.result["axes"]
    return f"{axis} ({names[axis]})" if names else str(axis)


def heading(survey: Survey) -> dict[str, str]:
    specimen, result = survey.specimen, survey.result
    lines = (survey.options.choice.describe if specimen.is_chosen else describe)(specimen.fields)
    if survey.options.is_masked:
        voxels = specimen.image.size if specimen.inside is None else specimen.inside.sum()
        lines["sample"] = f"{voxels / math.prod(result['shape']):.1%} of the box"
        if len(specimen.axes) < specimen.image.ndim:
            lines["sample"] += "; n/a marks axes along which its cross-section changes"
    if specimen.is_chosen:
        lines["fraction"] = _with_interval(result["fraction"], result.get("fraction_uncertainty"))
        lines["surface area"] = f"{result['surface_area']:.5g} {result['surface_area_unit']}"
    return lines


def tables(survey: Survey) -> Iterator[Table]:
    result = survey.result
    if "phases" in result:
        yield _fractions(survey)
    yield _transport(survey)
    if result.get("pairs"):
        yield _areas(survey)
    if result.get("triple_lines"):
        yield _lines(survey)
    if "sizes" in survey.wanted:
        yield _sizes(survey)
    if "effective_conductivity" in result:
        yield _conductivity(survey)
    if "electrode_tortuosity" in result:
        yield _electrode(survey)
    if "impedance" in survey.asked:
        yield _impedance(survey)
    if "permeability" in result:
        yield _permeability(survey)
    if survey.solids:
        yield from _stiffness(survey, survey.solids)


def _fractions(survey: Survey) -> Table:
    colours, names = survey.specimen.fields.colours, survey.specimen.names
    rows = [
        {"label": row["label"]}
        | ({"name": row["name"] or ""} if names else {})
        | ({"colour": colours.get(row["label"], "")} if colours else {})
        | {"fraction": _with_interval(row["fraction"], row["fraction_uncertainty"])}
        | {"large enough": {True: "yes", False: "no", None: "cannot tell"}[row["large_enough"]]}
        for row in survey.result["phases"]
    ]
    return Table("Phases", rows, "± gives a 95% interval for the material, from this one volume.")


def _transport(survey: Survey) -> Table:
    rows = []
    for phase, row in survey.rows.items():
        halves = row.get("tortuosity_uncertainty", [None] * len(row["tortuosity"]))
        for axis, (tau, half) in enumerate(zip(row["tortuosity"], halves, strict=True)):
            shown = _solved(tau, survey) if half is None else _with_interval(tau, half)
            cells = {} if survey.specimen.is_chosen else {"phase": phase.name}
            cells["axis"] = _axis(survey, axis)
            cells["percolating"] = _number(row["percolating_fraction"][axis])
            cells["D_eff"] = _solved(row["effective_diffusivity"][axis], survey)
            rows.append(cells | {"tortuosity": shown})
    note = (
        "The share of a phase that joins both ends of an axis; its effective diffusivity relative "
        "to its own; and the tortuosity factor τ = fraction / D_eff."
    )
    return Table("Transport", rows, note)


def _areas(survey: Survey) -> Table:
    name = survey.specimen.name
    columns = ["between", "and", f"area ({survey.result['area_unit']})"]
    rows = [(*map(name, pair["labels"]), _number(pair["area"])) for pair in survey.result["pairs"]]
    return _table("Contact areas", "Per volume of the sample.", columns, rows)


def _lines(survey: Survey) -> Table:
    unit = survey.result["line_unit"]
    columns = ["triple line", f"total ({unit})", f"active along axis {survey.specimen.axis}"]
    rows = []
    for line in survey.result["triple_lines"]:
        names = ", ".join(map(survey.specimen.name, line["labels"]))
        rows.append((names, _number(line["total"]), _number(line["active"])))
    note = "Length per volume. A line is active where all three phases join both ends of the axis."
    return _table("Triple lines", note, columns, rows)


def _sizes(survey: Survey) -> Table:
    unit = survey.length
    columns = ["phase", f"mean chord per axis ({unit})", f"mean thickness ({unit})", "Euler number"]
    rows = []
    for phase, row in survey.rows.items():
        chords = ", ".join(f"{chord:.4g}" for chord in row["mean_chord"])
        rows.append((phase.name, chords, _number(row["mean_thickness"]), row["euler_number"]))
    note = (
        "Thickness is the diameter of the largest ball that covers a voxel. The Euler number is "
        "clusters − loops + cavities, with voxels joined through faces."
    )
    return _table("Sizes", note, columns, rows)


def _conductivity(survey: Survey) -> Table:
    specimen = survey.specimen
    texts = {n: "/".join(f"{x:g}" for x in own) for n, own in specimen.conductivity.items()}
    given = ", ".join(f"{text} in {specimen.name(n)}" for n, text in texts.items())
    each = enumerate(survey.result["effective_conductivity"])
    rows = [(_axis(survey, axis), _solved(value, survey)) for axis, value in each]
    note = f"In the unit of the given values: {given}."
    for (first, second), value in specimen.resistances.items():
        note += f" {specimen.name(first)} meets {specimen.name(second)} with R = {value:g}."
    return _table("Conductivity", note, ["axis", "effective conductivity"], rows)


def _electrode(survey: Survey) -> Table:
    specimen = survey.specimen
    row = {
        "pores": specimen.pores.name,
        "active": specimen.active.name if specimen.active else "all solid",
        "separator": f"start of axis {_axis(survey, specimen.axis)}",
        "electrode tortuosity": _solved(survey.result["electrode_tortuosity"], survey),
    }
    return Table("Electrode", [row], "τₑ is what a symmetric cell measures. Dead ends count.")


def _impedance(survey: Survey) -> Table:
    spectrum = survey.result["impedance"]
    points = zip(spectrum["frequencies"], spectrum["real"], spectrum["imaginary"], strict=True)
    rows = [(_number(w), _solved(re, survey), _solved(im, survey)) for w, re, im in points]
    note = "z = ZεA/L, of pores with blocking walls."
    return _table("Impedance", note, ["ω/ω₀", "Re z", "Im z"], rows)


def _permeability(survey: Survey) -> Table:
    result = survey.result
    columns = ["pores", "axis", f"permeability ({result['permeability_unit']})"]
    rows = []
    for axis, value in enumerate(result["permeability"]):
        excess = result["permeability_excess"][axis]
        (text,) = to_digits_of(value * max(excess, survey.options.rtol), value)
        share = f"{excess:.0%}" if 0 < value < math.inf else "n/a"
        name = survey.specimen.pores.name
        rows.append((name, _axis(survey, axis), text.replace("nan", "n/a"), share))
    note = "Narrow pores come out too permeable. The last column is an estimate, not a bound."
    return _table("Permeability", note, [*columns, "too high by about"], rows)


def _stiffness(survey: Survey, solids: Solids) -> Iterator[Table]:
    result = survey.result
    ndim = len(result["shape"])
    unit = " (relative)" if survey.options.young is None else " (GPa)"
    modulus = f"Young's modulus{unit}"
    given = [(name, f"{young:g}", f"{poisson:g}") for name, _, young, poisson in solids.materials]
    columns = ["solid", modulus, "Poisson's ratio"]
    yield _table("Solids", "As given. The rest is void.", columns, given)
    rows = []
    for a, young in enumerate(result["young_modulus"]):
        row = {"axis": _axis(survey, a), modulus: _solved(young, survey)}
        for b, ratio in enumerate(result["poisson_ratio"][a]):
            row[f"ν towards {b}"] = "" if a == b or not young else _solved(ratio, survey)
        rows.append(row)
    plane = " In 2D they are those of plane strain." * (ndim == 2)
    yield Table("Stiffness", rows, f"The sample's constants for a stretch along each axis.{plane}")
    shears = zip(PAIRS[ndim][ndim:], result["shear_modulus"], strict=True)
    row = {f"shear {a}{b}{unit}": _solved(shear, survey) for (a, b), shear in shears}
    row[f"bulk{unit}"] = _solved(result["bulk_modulus"], survey)
    yield Table("Shear and bulk moduli", [row], "JSON and CSV have the whole matrix.")


def verdict(survey: Survey) -> str:
    """Whether the volume is large enough, in words."""
    if "large_enough" not in survey.result:
        return ""
    widths = {phase.name: widest_interval(row) for phase, row in survey.rows.items()}
    if survey.result["large_enough"]:
        return f"The volume is large enough: all fractions and τ are within ±{LARGE_ENOUGH:.0%}."
    if wide := {name: width for name, width in widths.items() if width > LARGE_ENOUGH}:
        listed = ", ".join(
            f"{name} (±{width:.{int(width < 0.1)}%})" for name, width in wide.items()
        )
        factor = float(f"{(max(wide.values()) / LARGE_ENOUGH) ** 2:.2g}")
        more = f"about {factor:g}" if factor < 100 else "over 100"
        return (
            f"The volume is too small to give fraction and τ within ±{LARGE_ENOUGH:.0%} for "
            f"{listed}. That would take {more} times as much."
        )
    unknown = ", ".join(name for name, width in widths.items() if math.isnan(width))
    return f"It cannot tell whether the volume is large enough: it shows too little of {unknown}."


def as_plain_text(survey: Survey) -> str:
    parts = [as_text(table.rows) for table in tables(survey)] + [verdict(survey)]
    gap = "\n" if survey.specimen.is_chosen else "\n\n"
    return as_lines(heading(survey)) + gap + "\n\n".join(filter(None, parts))


def _cells(tag: str, cells: Iterable[object]) -> str:
    return "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells)


def as_html(survey: Survey, tag: str = "h2") -> Iterator[str]:
    lines = [_cells("th", [name]) + _cells("td", [text]) for name, text in heading(survey).items()]
    yield f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"
    if text := verdict(survey):
        good = " good" if survey.result["large_enough"] else ""
        yield f'<p class="verdict{good}">{escape(text)}</p>'
    for title, rows, note in tables(survey):
        body = "".join(f"<tr>{_cells('td', row.values())}</tr>" for row in rows)
        yield f"<{tag}>{title}</{tag}>"
        yield f"<table><thead><tr>{_cells('th', rows[0])}</tr></thead>{body}</table>"
        yield f'<p class="note">{escape(note)}</p>'


def csv_rows(result: Result) -> list[dict[str, Any]]:
    """One per phase. Each has the areas and the lines that the phase takes part in."""
    nested = ("phases", "pairs", "triple_lines", "impedance")
    shared = {key: value for key, value in result.items() if key not in nested}
    rows = [{"file": result["file"]} | row | shared | row for row in result.get("phases", [{}])]
    for row in rows:
        for entry in result.get("pairs", []) + result.get("triple_lines", []):
            if row["label"] in entry["labels"]:
                others = "_".join(str(label) for label in entry["labels"] if label != row["label"])
                names = {"area": "area", "total": "triple_line", "active": "active_triple_line"}
                row |= {f"{names[k]}_with_{others}": entry[k] for k in names if k in entry}
    return list(map(_flat, rows))


def _flat(nested: dict[str, Any]) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for key, value in nested.items():
        is_list = isinstance(value, list)
        row |= _flat({f"{key}_{i}": x for i, x in enumerate(value)}) if is_list else {key: value}
    return {key: "" if value != value else value for key, value in row.items()}


def strict(value: Any) -> Any:
    """JSON has neither inf nor NaN."""
    if isinstance(value, dict):
        return {key: strict(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return list(map(strict, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
