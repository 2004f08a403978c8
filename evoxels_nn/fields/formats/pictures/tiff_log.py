"""tifffile logs a broken chain of pages and carries on with those that it has. We refuse."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import tifffile

from evoxels_nn.fields.formats.stored import cut_short

_SIGNS = ("page offset", "corrupted", "failed to reshape", "missing", "failed to read")
_SIGNS_IN_TAGS = ("invalid value offset", "invalid offset")


class Complaints(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self.messages: list[str] = []

    def filter(self, record: logging.LogRecord) -> bool:
        message = record.getMessage()
        if any(sign in message for sign in (*_SIGNS, *_SIGNS_IN_TAGS)):
            self.messages.append(message)
        return False

    def raise_any(self) -> None:
        if self.messages:
            raise cut_short(self.messages[0].removesuffix(". Missing data are zeroed"))


@contextmanager
def listening() -> Iterator[Complaints]:
    """Hear them first, however quiet the user has made logging."""
    complaints, logger = Complaints(), tifffile.logger()
    before = dict(vars(logger))
    vars(logger).update(
        disabled=False, filters=[complaints], isEnabledFor=lambda level: level >= logging.WARNING
    )
    try:
        yield complaints
    finally:
        vars(logger).update(before)
        if "isEnabledFor" not in before:
            vars(logger).pop("isEnabledFor", None)
