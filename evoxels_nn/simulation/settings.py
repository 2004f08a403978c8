"""What a run is asked to do. Messages put a setting in backticks, for the command to reword."""

from dataclasses import dataclass

from evoxels_nn.fields.choice import PhaseChoice
from evoxels_nn.grid.boundaries import BoundarySpec


@dataclass
class Settings:
    """Setting up fills in the coefficients, the stepper and `dt` where they are not given."""

    choice: PhaseChoice
    equation: str
    coefficients: dict[str, float]
    bc: BoundarySpec
    lengths: str  # "voxels" or "physical"
    initial: float | None
    mask: list[float] | None  # the labels into which the phase may move
    stepper: str | None
    order: int | None
    dt: float | None
    steps: int | None  # a run has either these two,
    every: int | None
    until: float | None  # or these
    frames: int | None
    first_frame: float | None  # if given, the frames are evenly spaced in log t
    rtol: float | None
    startup: int
    seed: int | None
    track: list[str] | None
    device: str
