"""Length units as imaging software spells them."""

import re

_SPELLINGS = {
    1.0: ("m", "meter", "metre"),
    1e-2: ("cm", "centimeter", "centimetre"),
    1e-3: ("mm", "millimeter", "millimetre"),
    1e-6: ("um", "µm", "μm", "micron", "micrometer", "micrometre"),
    1e-9: ("nm", "nanometer", "nanometre"),
    1e-10: ("å", "angstrom"),
    1e-12: ("pm",),
    0.0254: ("in", "inch"),
}
_METRES = {name: size for size, names in _SPELLINGS.items() for name in names}


def clean_unit(unit: object) -> str | None:
    """The unit as text, or None where a file only holds a placeholder."""
    text = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit or "")
    text = re.sub(r"\\u([0-9a-fA-F]{4})", lambda match: chr(int(match[1], 16)), text).strip()
    return None if text.lower() in ("", "pixel", "pixels", "voxel", "voxels", "none") else text


def convert(length: float, unit: str | None, to: str | None) -> float:
    if unit == to or unit is None or to is None:
        return length
    sizes = [_METRES.get(name.lower().removesuffix("s")) for name in (unit, to)]
    if sizes[0] is None or sizes[1] is None:
        raise ValueError(
            f"Cannot convert {unit!r} to {to!r}. Use m, mm, um or nm, or give the spacing as well."
        )
    return length * sizes[0] / sizes[1]
