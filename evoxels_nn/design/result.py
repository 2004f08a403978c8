"""A finished design and its files."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from evoxels_nn.fields import VoxelFields
from evoxels_nn.fields.tables import as_text, write_csv
from evoxels_nn.inputs import Spacing
from evoxels_nn.properties import PercolatingFraction

_TABLES = ("history.csv", "targets.csv", "variables.csv", "phases.csv")
FILES = ("design.tif", "design.h5", "design.png", "volume.png", *_TABLES)


class Row(NamedTuple):
    name: str
    target: str
    achieved: list[float]
    error: float | None  # relative; for a generator, the median over fresh samples
    met: bool


@dataclass
class Result:
    """The segmented `labels` `(1, 1, *space)`, and the `rows` of what was measured on them.

    `phases` says for each row which labels it measures. `variables` holds a process's composition,
    time and coefficients. Printing gives the tables.

    >>> from evoxels_nn.design import Design, Match, Voxels
    >>> result = Design(Voxels((32, 32)), [Match(enn.SurfaceArea(), 0.15)], fraction=0.5).run()
    >>> result.labels.shape, result.rows[0].name
    (torch.Size([1, 1, 32, 32]), 'SurfaceArea')
    """

    labels: Tensor
    rows: list[Row]
    history: list[dict[str, float]]
    variables: dict[str, float]
    phases: Sequence[str] = ()

    @property
    def met(self) -> bool:
        return all(row.met for row in self.rows)

    @property
    def percolation(self) -> dict[int, list[float]]:
        """For each label, the share of it that joins both ends of each axis."""
        share, labels = PercolatingFraction(), self.labels.unique().tolist()
        return {label: share((self.labels == label).float())[0].tolist() for label in labels}

    def _phase_table(self) -> list[dict[str, Any]]:
        return [
            {"label": label, "fraction": f"{(self.labels == label).double().mean():.5g}"}
            | {f"percolating, axis {axis}": f"{share:.4g}" for axis, share in enumerate(shares)}
            for label, shares in self.percolation.items()
        ]

    def _table(self) -> list[dict[str, Any]]:
        return [
            {
                "property": row.name,
                "target": row.target,
                "achieved": " ".join(f"{value:.5g}" for value in row.achieved),
                "error": "" if row.error is None else f"{row.error:.2%}",
                "met": "yes" if row.met else "NO",
                "phase": phase,
            }
            for row, phase in zip(self.rows, self.phases or [""] * len(self.rows), strict=True)
        ]

    def __str__(self) -> str:
        variables = [f"{name} = {value:.5g}" for name, value in self.variables.items()]
        return "\n".join([as_text(self._table()), *variables, "", as_text(self._phase_table())])

    def save_tables(self, folder: Path) -> None:
        """The history, and the targets against what was achieved."""
        write_csv(folder / "history.csv", self.history)
        write_csv(folder / "targets.csv", self._table())

    def save(
        self,
        folder: str | Path,
        spacing: Spacing = 1.0,
        unit: str | None = None,
        figures: Sequence[str] = (),
    ) -> None:
        """Pictures are PNG, and also of each kind in `figures`, such as "pdf"."""
        from evoxels_nn.fields import plots

        folder = Path(folder)
        labels = self.labels[0, 0].cpu().numpy()
        dtype = np.result_type(*map(np.min_scalar_type, (labels.min(), labels.max())))
        fields = VoxelFields(labels.astype(dtype), spacing, unit=unit)
        fields.save(folder / "design.tif")
        fields.save(folder / "design.h5")
        pictures = {"design": plots.orthogonal(fields)}
        pictures |= {"volume": plots.volume(fields, hide=0)} if len(fields.shape) == 3 else {}
        for (name, figure), kind in product(pictures.items(), {"png", *figures}):
            plots.save(figure, folder / f"{name}.{kind}")
        write_csv(folder / "phases.csv", self._phase_table())
        self.save_tables(folder)
        if self.variables:
            write_csv(folder / "variables.csv", [self.variables])
