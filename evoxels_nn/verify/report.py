"""The results of convergence tests."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ROUNDING = 1e-14


@dataclass(frozen=True)
class Study:
    """Root-mean-square `errors` at falling `sizes`, which are spacings or time steps.

    >>> enn.verify.Study(sizes=(0.2, 0.1), errors=(0.04, 0.01)).order
    2.0
    """

    sizes: tuple[float, ...]
    errors: tuple[float, ...]

    @property
    def order(self) -> float:
        """The slope between the two finest runs; infinite if the result is exact to rounding."""
        (coarse, fine), (before, after) = self.sizes[-2:], self.errors[-2:]
        if max(before, after) < ROUNDING:
            return math.inf
        return math.log(max(before, 1e-300) / max(after, 1e-300)) / math.log(coarse / fine)


@dataclass(frozen=True)
class Report:
    """The studies in `space` and in `time`.

    >>> from evoxels_nn.verify import Report, Study
    >>> print(Report(Study((2, 1), (4, 1)), Study((2, 1), (2, 1))))
    order 2.00 in space, 1.00 in time
    """

    space: Study
    time: Study

    def __str__(self) -> str:
        return f"order {self.space.order:.2f} in space, {self.time.order:.2f} in time"

    def plot(self) -> "Figure":
        """Both studies on logarithmic axes; save it with `savefig`."""
        from matplotlib.figure import Figure
        from matplotlib.ticker import NullFormatter

        figure = Figure(figsize=(8, 3.5), layout="constrained")
        panels = (self.space, "spacing"), (self.time, "time step")
        for ax, (study, label) in zip(figure.subplots(1, 2), panels, strict=True):
            ax.loglog(study.sizes, study.errors, "o-")
            ax.set_xticks(study.sizes, [f"{size:.3g}" for size in study.sizes])
            ax.xaxis.set_minor_formatter(NullFormatter())
            ax.set(xlabel=label, ylabel="rms error", title=f"order {study.order:.2f}")
        return figure
