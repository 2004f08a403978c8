"""What a model asks of its data, and what is wrong with frames in another layout."""

from typing import NamedTuple

from evoxels_nn.training.sources import Trajectory

_MOST_CHANNELS = 8  # an axis that is longer is more likely one of space


class DataSpec(NamedTuple):
    owner: str | None = None  # the name of what takes states; without one, any frames will do
    channels: int | None = None
    ndim: int | None = None
    earlier: int = 0  # frames before a window's start
    space: tuple[int, ...] | None = None  # of the state, if the frames are observations of it
    whole_frames: bool = False  # and not slabs of them

    def check(self, trajectories: list[Trajectory]) -> None:
        if self.owner is None or self.space is not None:
            return
        channels, *space = frame = trajectories[0].frame
        shape = (len(trajectories), len(trajectories[0].times), *frame)
        has_axes = len(space) == self.ndim if self.ndim else 1 <= len(space) <= 3
        if has_axes and self.channels in (None, channels):
            return
        wanted = [f"{self.channels} channel{'s' * (self.channels != 1)}"] * bool(self.channels)
        wanted.append(f"{self.ndim or '1 to 3'} space axes")
        raise ValueError(
            f"The frames are read as (trajectory, time, channels, *space) = {shape}, but "
            f"{self.owner} takes {' and '.join(wanted)}. {self._remedy(trajectories[0])}"
        )

    def _remedy(self, trajectory: Trajectory) -> str:
        frame, wanted = trajectory.frame, self.channels or 1
        letters = "ZYX"[4 - len(frame) :] if len(frame) <= 4 else ""
        if len(frame) == 1:
            return (
                "For measurements of the state, such as a curve, give CoefficientFit observe= and "
                'start=. For one trajectory of images, pass axes="TYX".'
            )
        if trajectory.channels:
            return f"Its channels are {list(trajectory.channels)}: choose with fields=."
        if frame[-1] == wanted and letters:
            return f'If the channels are last, pass axes="NT{letters}C".'
        if len(trajectory.times) == wanted and len(frame) <= 3:
            return "If this is one trajectory, pass frames[None]."
        if (frame[0] > _MOST_CHANNELS or wanted == 1) and len(frame) <= 3:
            return f'If there is no channel axis, pass axes="NT{"ZYX"[3 - len(frame) :]}".'
        return "Say with axes= what the axes are, or build the model for these."
