"""What the output can show: progress bars, and signs, which are spelt out if it lacks them."""

import codecs
import io
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager

_HANDLER = "evoxels_nn.spell"
_SIGNS = {"×": "x", "–": "-", "—": "-", "−": "-", "·": "*", "µ": "u", "μ": "u", "Å": "angstrom"}
_SIGNS |= {"²": "^2", "³": "^3", "∂": "d", "∇": "grad ", "≤": "<=", "≥": ">=", "±": "+-", "→": "->"}


def shows_progress() -> bool:
    """Bars are for a terminal. In a log or a pipe they would be clutter."""
    return sys.stderr is not None and sys.stderr.isatty()


def _spell(sign: str) -> str:
    name = unicodedata.name(sign, "")
    if sign in _SIGNS:
        return _SIGNS[sign]
    if name.startswith("GREEK"):
        return name.split()[-1].lower()
    plain = unicodedata.normalize("NFKD", sign).encode("ascii", "ignore")
    return (plain or sign.encode("ascii", "backslashreplace")).decode()


def _handle(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spell, error.object[error.start : error.end])), error.end


@contextmanager
def forgiving() -> Iterator[None]:
    codecs.register_error(_HANDLER, _handle)
    before = {s: s.errors for s in (sys.stdout, sys.stderr) if isinstance(s, io.TextIOWrapper)}
    for stream in before:
        stream.reconfigure(errors=_HANDLER)
    try:
        yield
    finally:
        for stream, errors in before.items():
            stream.reconfigure(errors=errors)
