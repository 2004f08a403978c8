"""A finished design and its files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from evoxels_nn.fields import VoxelFields
from evoxels_nn.fields.tables import as_text, write_csv
from evoxels_nn.inputs import Spacing

FILES = ("design.tif", "design.h5", "design.png", "history.csv", "targets.csv", "variables.csv")


class Row(NamedTuple):
    name: str
    target: str
    achieved: list[float]
    error: float | None  # relative; for a generator, the median over fresh samples
    met: bool


@dataclass
class Result:
    """The segmented `labels` `(1, 1, *space)`, and the `rows` of what was measured on them.

    `variables` holds a process's composition, time and coefficients. Printing gives the table.
    """

    labels: Tensor
    rows: list[Row]
    history: list[dict[str, float]]
    variables: dict[str, float]

    @property
    def met(self) -> bool:
        return all(row.met for row in self.rows)

    def _table(self) -> list[dict[str, Any]]:
        return [
            {
                "property": row.name,
                "target": row.target,
                "achieved": " ".join(f"{value:.5g}" for value in row.achieved),
                "error": "" if row.error is None else f"{row.error:.2%}",
                "met": "yes" if row.met else "NO",
            }
            for row in self.rows
        ]

    def __str__(self) -> str:
        variables = [f"{name} = {value:.5g}" for name, value in self.variables.items()]
        return "\n".join([as_text(self._table()), *variables])

    def save(self, folder: str | Path, spacing: Spacing = 1.0, unit: str | None = None) -> None:
        from evoxels_nn.fields import plots

        folder = Path(folder)
        fields = VoxelFields(self.labels[0, 0].cpu().numpy().astype(np.uint8), spacing, unit=unit)
        fields.save(folder / "design.tif")
        fields.save(folder / "design.h5")
        plots.save(plots.orthogonal(fields), folder / "design.png")
        write_csv(folder / "history.csv", self.history)
        write_csv(folder / "targets.csv", self._table())
        if self.variables:
            write_csv(folder / "variables.csv", [self.variables])
