"""The rows of a table whose cells have given values, such as those of one cycle."""

from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from evoxels_nn.errors import warn_of_assumption
from evoxels_nn.fields.spreadsheets import cells
from evoxels_nn.fields.spreadsheets.names import key_of
from evoxels_nn.fields.spreadsheets.rows import Block
from evoxels_nn.fields.spreadsheets.table import Column, Table

_MOST_LISTED = 12


class _Condition:
    def __init__(self, table: Table, column: Column, wanted: Any) -> None:
        is_several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
        entries = list(wanted) if is_several else [wanted]
        self._table, self.column, self.seen = table, column, set[Any]()
        self._reader = table.reader(column) if column.kind == cells.NUMBERS else None
        texts = [f"{float(x):.15g}" if isinstance(x, Real) else str(x) for x in entries]
        try:
            self._wanted = [float(x) if self._reader else key_of(x) for x in texts]
        except ValueError:
            raise ValueError(
                f"rows= asks for {wanted!r} in {column.name!r}, which holds numbers. Give a "
                "number, or a list of them."
            ) from None

    def holds_in(self, block: Block) -> np.ndarray:
        if self._reader:
            found = self._table.values(block, self.column, self._reader)
            shown: Iterable[Any] = (f"{x:g}" for x in np.unique(found)[: _MOST_LISTED + 1])
        else:
            texts = block.cells(self.column.place)
            keys = {text: key_of(text) for text in set(texts)}
            found, shown = np.array([keys[text] for text in texts]), (repr(x.strip()) for x in keys)
        if len(self.seen) <= _MOST_LISTED:
            self.seen.update(shown)
        return np.isin(found, self._wanted)

    def __str__(self) -> str:
        seen = sorted(self.seen, key=float if self._reader else str)
        listed = ", ".join(seen[:_MOST_LISTED]) + ", …" * (len(seen) > _MOST_LISTED)
        return f"{self.column.name!r} holds {listed}"


class Selection:
    def __init__(self, table: Table, rows: Mapping[str, Any]) -> None:
        self._table, self._rows = table, dict(rows)
        self._conditions = [_Condition(table, table.column(n), x) for n, x in rows.items()]
        self._starts: list[int] = []  # the first line of each stretch

    def blocks(self) -> Iterator[Block]:
        was_kept = False
        for block in self._table.blocks():
            is_kept = np.ones(len(block.lines), bool)
            for condition in self._conditions:
                is_kept &= condition.holds_in(block)
            self._starts += block.lines[is_kept & ~np.append(was_kept, is_kept[:-1])].tolist()
            was_kept = is_kept[-1]
            if is_kept.any():
                yield block if is_kept.all() else block.where(is_kept)
        if not self._starts:
            present = ", and ".join(map(str, self._conditions)) or "it has none"
            raise ValueError(f"No row of {self._table.path} has {self._rows}: {present}.")

    def check_is_one_stretch(self) -> None:
        if len(self._starts) > 1:
            warn_of_assumption(
                f"rows={self._rows} picks {len(self._starts)} stretches of {self._table.path}, "
                f"from lines {self._starts[0]} and {self._starts[1]} on. They are read as one "
                "curve. For one alone, name its cycle too."
            )
