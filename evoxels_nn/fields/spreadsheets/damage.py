"""The error of a column's reader, to which the table adds the file and the line."""


class DamagedCell(ValueError):
    def __init__(self, place: int, fault: str) -> None:
        """`place` counts the cells that the reader was given."""
        super().__init__(place, fault)
        self.place, self.fault = place, fault
