"""From a file to the lines of its table. Other lines come blank, so that they still count."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path

import h5py

from evoxels_nn.fields.formats import has_image_suffix
from evoxels_nn.fields.text import encoding_of
from evoxels_nn.inputs import check_choice

MAX_BYTES = 2**30
_SNIFFED = 2**20  # bytes
_WORKBOOK = "a workbook. Save its sheet as CSV"
_BIOLOGIC = "BioLogic's binary format. In EC-Lab or BT-Lab, export it as text (.mpt)"
_NEWARE = "Neware's binary format. In BTSDA, export its records as CSV"
_ARBIN = "Arbin's database. In MITS Pro, export it as CSV"
_BY_SUFFIX = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), _WORKBOOK),
    **dict.fromkeys((".nda", ".ndax"), _NEWARE),
    **dict.fromkeys((".gz", ".zip", ".7z", ".bz2", ".xz"), "compressed. Unpack it"),
    ".mpr": _BIOLOGIC,
    ".res": _ARBIN,
}
_BY_START = {
    b"BIO-LOGIC MODULAR FILE": _BIOLOGIC,
    b"NEWARE": _NEWARE,
    b"\xd0\xcf\x11\xe0": _WORKBOOK,
}
_UNKNOWN = (
    "binary, and of no known type. Export measurements as text, such as CSV, and images as TIFF. "
    "Raw voxels need their shape and dtype"
)


def may_be_table(path: Path) -> bool:
    """Instruments use any suffix, so this is any file that is not known to be an image."""
    return path.is_file() and not has_image_suffix(path) and not h5py.is_hdf5(path)


def checked_encoding(path: Path) -> str:
    """That of a file which is text, and not too large."""
    with path.open("rb") as file:
        head = file.read(_SNIFFED)
    encoding = encoding_of(head, is_whole=len(head) < _SNIFFED)
    text = head[:4096].decode(encoding, "replace")
    if len(re.findall("[\0-\x08\x0e-\x19]", text)) > max(len(text) / 50, 2):
        by_start = (what for start, what in _BY_START.items() if head.startswith(start))
        what = next(by_start, _BY_SUFFIX.get(path.suffix.lower(), _UNKNOWN))
        raise ValueError(f"{path} is {what}.")
    if not text.strip():
        raise ValueError(f"{path} is empty. Copy or export it again.")
    if (size := path.stat().st_size) > MAX_BYTES:
        raise ValueError(
            f"{path} has {size / 2**30:.3g} GiB, and a table may have {MAX_BYTES / 2**30:g}. "
            "Export fewer cycles or columns."
        )
    return encoding


@contextmanager
def lines_of(path: Path, encoding: str, dataset: str | None) -> Iterator[Iterator[str]]:
    with path.open(encoding=encoding, errors="replace") as file:
        first = list(islice(file, 3))
        lines = chain(first, file)
        if "".join(first).startswith(("EXPLAIN", "VFP600")):
            yield _gamry(lines, _gamry_tables(path, encoding, dataset))
        elif dataset is not None:
            raise ValueError(
                f"{path} holds one table. Leave dataset= out, and choose with fields=."
            )
        elif layers := re.match(r"Cycle.*\n([,\t])Step.*\n\1\1\w", "".join(first), re.IGNORECASE):
            yield _neware_layers(lines, layers[1])
        else:
            yield lines


def _gamry_table(line: str) -> str | None:
    name, *rest = line.split("\t")
    return name if rest and rest[0].strip() == "TABLE" else None


def _gamry_tables(path: Path, encoding: str, dataset: str | None) -> list[str]:
    """By default, all but the rest before the experiment. CURVE1, CURVE2, … go on in time."""
    with path.open(encoding=encoding, errors="replace") as file:
        names = [name for line in file if line[0] != "\t" and (name := _gamry_table(line))]
    if dataset is not None:
        check_choice("dataset", dataset, names)
        return [dataset]
    return [name for name in names if name != "OCVCURVE"] or names


def _gamry(lines: Iterable[str], tables: list[str]) -> Iterator[str]:
    is_chosen = False
    for line in lines:
        if line.strip() and line[0] != "\t":
            is_chosen = _gamry_table(line) in tables
        yield line[1:] if is_chosen and line[0] == "\t" else "\n"


def _neware_layers(lines: Iterable[str], delimiter: str) -> Iterator[str]:
    """Records are indented below their step, and steps below their cycle. Each record gets both."""
    cycle = step = ""
    for line in lines:
        if line.startswith(2 * delimiter):
            yield f"{cycle}{delimiter}{step}{line[1:]}"
            continue
        if line.startswith(delimiter):
            step = line.split(delimiter)[1].strip()
        elif line.strip():
            cycle, step = line.split(delimiter)[0].strip(), ""
        yield "\n"
