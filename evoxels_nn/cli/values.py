"""Numbers, lengths and words as people type them. Each function reads text, or names its fault."""

import argparse
import os
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from evoxels_nn.fields.units import clean_unit, convert, metres


class Unreadable(argparse.ArgumentTypeError, ValueError):
    """argparse shows the text of this kind alone."""


class Length(NamedTuple):
    value: float
    unit: str | None


def decimal(text: str) -> float:
    """With a point or a comma."""
    text = text.strip().replace("−", "-")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        raise _ambiguous(text, text.replace(",", ""))
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise Unreadable(f"{text!r} is not a number. Write one such as 0.5 or 1e-3.") from None


def _ambiguous(text: str, other: str) -> Unreadable:
    return Unreadable(f"{text!r} is ambiguous. Write {text.replace(',', '.')} or {other}.")


def whole(text: str) -> int:
    if re.fullmatch(r"\s*[-+]?\d+\s*", text):
        return int(text)
    if re.fullmatch(r"\s*[1-9]\d{0,2}\.000\s*", text):  # a thousand, in much of Europe
        raise Unreadable(f"{text!r} is ambiguous. Write it without the point.")
    if not (value := decimal(text)).is_integer():
        raise Unreadable(f"{text!r} is not a whole number.")
    return int(value)


def word(text: str) -> str:
    """One of a set of choices, however it is capitalised."""
    return re.sub(r"[\s_]+", "-", text.strip().lower())


def choices(*known: str) -> Callable[[str], list[str]]:
    def read(text: str) -> list[str]:
        words = [word(entry).lstrip(".") for entry in text.replace(",", " ").split()]
        if unknown := [entry for entry in words if entry not in known]:
            raise Unreadable(f"There is no {unknown[0]!r}. Choose from {', '.join(known)}.")
        return list(dict.fromkeys(words))

    return read


def path(text: str) -> str:
    return os.path.expanduser(text)


def _entries(text: str) -> list[str]:
    """Split a list, in which a comma may also be a decimal mark."""
    parts = [
        part for part in re.split(r",?\s+|[;×]|(?<=[\dm])x(?=[\d.])", text.strip("[]() ")) if part
    ]
    numbers = sum(any(map(str.isdigit, part)) for part in parts)
    entries: list[str] = []
    for part in parts:
        pair = re.fullmatch(r"([-+]?\d*),(\d+)([^,.]*)", part)
        if pair and numbers == 1 and pair[1].strip("-+0") and pair[2][0] != "0":
            raise _ambiguous(part, part.replace(",", " "))
        entries += [part] if pair else filter(None, part.split(","))
    return [entry for entry in entries if entry != "x"]


def decimals(text: str) -> list[float]:
    return [decimal(entry) for entry in _entries(text)]


def wholes(text: str) -> list[int]:
    return [whole(entry) for entry in _entries(text.replace(",", " "))]


def labels(text: str) -> list[float]:
    numbers = decimals(text.replace(",", " "))
    return [int(number) if number.is_integer() else number for number in numbers]


def lengths(text: str) -> list[Length]:
    """A unit holds for the numbers before it, back to the last unit."""
    found: list[Length] = []
    for entry in _entries(text):
        number, unit = re.fullmatch(r"(.*?)([^\W\d]*)", entry).groups()  # type: ignore[union-attr]
        found += [Length(decimal(number), None)] if number else []
        if unit and not (found and metres(unit)):
            raise Unreadable(f"{entry!r} is not a length. Write one such as 0.4, 0.4um or 400nm.")
        found = [Length(value, own or unit or None) for value, own in found]
    return found


def in_one_unit(given: Sequence[Length], unit: str | None) -> tuple[list[float], str | None]:
    """That is `unit`, or else the last that they name."""
    named = [length.unit for length in given if length.unit]
    if named and len(named) < len(given):
        raise ValueError("The last spacing has no unit, and an earlier one has. Give it one.")
    unit = clean_unit(unit) or (named[-1] if named else None)
    return [convert(value, own, unit) for value, own in given], unit


def ranges(text: str) -> list[str]:
    entries = text.replace(",", " ").split()
    for entry in entries:
        as_slice(entry)
    return entries


def as_slice(text: str) -> slice:
    if not re.fullmatch(r"(-?\d+)?(:(-?\d+)?){1,2}", text):
        raise Unreadable(f"The crop {text!r} is not a range. Write START:STOP, such as 0:64.")
    return slice(*(int(end) if end else None for end in text.split(":")))


def boundaries(text: str) -> list[str]:
    entries = re.split(r",?\s+|(?<=[a-z]),|,(?=[a-z])", text.strip().lower())
    for side in (side for entry in entries for side in entry.split(":")):
        if side not in ("neumann", "periodic"):
            try:
                decimal(side)
            except Unreadable:
                raise Unreadable(
                    f"Unknown boundary {side!r}. Use neumann, periodic, a number, or LOW:HIGH."
                ) from None
    return [entry.replace(",", ".") for entry in entries]
