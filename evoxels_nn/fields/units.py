"""Length units as imaging software spells them."""

import re
from collections.abc import Sequence

_SPELLINGS = {
    1e3: ("km", "kilometer", "kilometre"),
    1.0: ("m", "meter", "metre"),
    1e-1: ("dm", "decimeter", "decimetre"),
    1e-2: ("cm", "centimeter", "centimetre"),
    1e-3: ("mm", "millimeter", "millimetre"),
    1e-6: ("um", "µm", "μm", "micron", "micrometer", "micrometre"),
    1e-9: ("nm", "nanometer", "nanometre"),
    1e-10: ("å", "angstrom", "ångström"),
    1e-12: ("pm", "picometer", "picometre"),
    0.0254: ("in", "inch"),
}
_METRES = {name: size for size, names in _SPELLINGS.items() for name in names}
_PLACEHOLDERS = ("", "pixel", "pixels", "px", "voxel", "voxels", "none", "unknown")


def as_text(value: object) -> str:
    """Older software writes µ and Å in Latin-1."""
    if not isinstance(value, bytes):
        return str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def clean_unit(unit: object) -> str | None:
    """The unit as text, or None where a file only holds a placeholder."""
    text = as_text(unit or "")
    text = re.sub(r"\\u([0-9a-fA-F]{4})", lambda match: chr(int(match[1], 16)), text).strip()
    return None if text.lower() in _PLACEHOLDERS else text


def metres(unit: str | None) -> float | None:
    """The size of a unit, or None if it is not a length that we know."""
    name = (unit or "").lower()
    return _METRES.get(name if len(name) < 3 else name.removesuffix("s"))  # ms is a time


def convert(length: float, unit: str | None, to: str | None) -> float:
    if unit == to or unit is None or to is None:
        return length
    old, new = metres(unit), metres(to)
    if old is None or new is None:
        raise ValueError(
            f"Cannot convert {unit!r} to {to!r}. Use m, mm, um or nm, or give the spacing as well."
        )
    return float(f"{length * old / new:.15g}")  # without the rounding of the two factors


def length_name(unit: str | None, spacing: Sequence[float]) -> str:
    """What lengths count in, for a picture."""
    if metres(unit) == 1e-6:
        return "µm"
    return unit or ("voxels" if set(spacing) == {1.0} else "unit of spacing")
