"""What is wrong in a table, and where."""

from pathlib import Path


def refusal(path: Path, line: int, fault: str) -> ValueError:
    return ValueError(f"{path}, line {line}: {fault}.")


class DamagedCell(ValueError):
    """From a column's reader, which knows neither the file nor the line."""

    def __init__(self, place: int, fault: str) -> None:
        """`place` counts the cells that the reader was given."""
        super().__init__(place, fault)
        self.place, self.fault = place, fault
