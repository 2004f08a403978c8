"""What the name or the unit of a column says about it."""

import re
import unicodedata
from enum import IntEnum

_TIME_UNIT = (
    r"[mµμun]?s|secs?|seconds?|min|mins|minutes?|h|hrs?|hours?|d|days?|[dhms:.in]*:[hms:.in]+"
)
_UNIT = r"[mµμunk]?(V|A|Ah|Wh|W|Ohm|Ω|m|g|Pa|Hz|C|K|F)[²³23]?|°[CF]|%|#|-|a\.u\.|[(\[].*[)\]]"
_TIME = {"time", "zeit", "temps", "tiempo", "tempo", "testtime", "runtime", "totaltime", "时间"}
_OF_THE_TEST = {"test", "total", "run", "elapsed", "experiment", "testtime", "runtime", "totaltime"}
_OF_THE_CALENDAR = {"date", "datum", "datetime", "timestamp", "stamp", "absolute", "realtime"}
_COUNTING = {"index", "idx", "id", "no", "nr", "number", "count", "rec", "record", "point", "pt"}


class Clock(IntEnum):
    """What a column of times counts from. The first is the plainest choice."""

    TEST = 0
    UNSAID = 1
    CALENDAR = 2
    PART = 3  # a step, a cycle, or anything else


def key_of(name: str) -> str:
    """The same for names that differ in case, spaces or the form of their characters."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def is_time_unit(text: str) -> bool:
    unit = unicodedata.normalize("NFKC", text).strip(" ()[]")
    return bool(re.fullmatch(_TIME_UNIT, unit if len(unit) < 3 else unit.lower()))


def is_unit(text: str) -> bool:
    parts = re.split(r"[/·*]", text.strip())
    return bool(re.fullmatch(_UNIT, text)) or all(
        is_time_unit(part) or re.fullmatch(_UNIT, part) for part in parts
    )


def _words_and_unit(name: str) -> tuple[set[str], str]:
    name = re.sub(r" \(\d+\)$", "", unicodedata.normalize("NFKC", name))  # one of several
    stem, *units = re.split(r"[(\[/]", name, maxsplit=1)
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", stem))
    if not units and len(words) > 1 and is_time_unit(words[-1]):
        units = [words.pop()]
    return {word.lower() for word in words}, "".join(units).strip(" )]")


def is_counter(name: str) -> bool:
    return bool(_words_and_unit(name)[0] & _COUNTING) or name.endswith("#")


def clock_of(name: str, unit: str) -> Clock | None:
    """`None` unless it is named as a time."""
    words, own_unit = _words_and_unit(name)
    has_time_unit = is_time_unit(unit) or (is_time_unit(own_unit) and "/d" not in name)
    if is_counter(name) and not has_time_unit:
        return None
    if words & _OF_THE_CALENDAR:
        return Clock.CALENDAR
    is_t = words == {"t"} and (has_time_unit or name.startswith("t"))
    is_unit_alone = len(name) > 2 and is_time_unit(name) and name.lower() not in ("min", "ms")
    if is_t or is_unit_alone or (words and words <= _TIME - _OF_THE_TEST):
        return Clock.UNSAID
    if words & _OF_THE_TEST and words <= _TIME | _OF_THE_TEST:
        return Clock.TEST if words & (_TIME | {"elapsed"}) or has_time_unit else None
    is_of_a_part = has_time_unit and words & {"t", "step", "cycle", "duration"}
    return Clock.PART if words & _TIME or is_of_a_part else None
