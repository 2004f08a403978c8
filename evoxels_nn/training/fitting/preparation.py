"""What a `CoefficientFit` asks of its arguments and of its data, before it runs."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

from evoxels_nn.distributed.split_call import Layout
from evoxels_nn.inputs import check_choice, check_range
from evoxels_nn.steppers.base import Stepper
from evoxels_nn.training.batches import gaps, splitting
from evoxels_nn.training.batches.data import TrajectoryData
from evoxels_nn.training.batches.windows import Chains
from evoxels_nn.training.fitting.experiment import Experiment
from evoxels_nn.training.grids import match_grid


def check_method(
    optimizer: str, loss: object, continuity: float, has_start: bool, on_failure: str
) -> None:
    check_choice("on_failure", on_failure, ("raise", "skip"))
    if on_failure == "skip" and (optimizer != "adam" or continuity or has_start):
        raise ValueError(
            'on_failure="skip" needs optimizer="adam", and no continuity or start. '
            "The other optimisers would take a lost window for a lower loss."
        )
    check_choice("optimizer", optimizer, ("lbfgs", "adam", "lm"))
    if has_start and continuity:
        raise ValueError("With a start there is one run, and no windows. Leave continuity out.")
    if optimizer == "lm" and loss is not None:
        raise ValueError('"lm" minimises squares. For your own loss, use optimizer="lbfgs".')
    check_range("continuity", continuity, "non-negative")


def coefficients_in(learn: Sequence[str], step: Stepper) -> list[str]:
    """`learn` without the "start"."""
    if not isinstance(step, Stepper):
        raise TypeError(
            f"step is a {type(step).__name__}. Give a stepper, such as enn.IMEX(pde, dt): the "
            "data's times say how far it runs."
        )
    if isinstance(learn, str):
        raise TypeError(f"learn lists names. Pass learn=[{learn!r}].")
    known = (*step.pde.coefficient_names, *step.own_coefficients())
    names = [name for name in learn if name != "start" or name in known]
    for name in names:
        check_choice("coefficient", name, known)
    return names


def check_start_noise(start_noise: object, has_start: bool, learns_start: bool) -> None:
    if start_noise is not None and not has_start:
        raise ValueError("start_noise is that of start=. For noise in the frames, pass noise=.")
    if start_noise is not None and learns_start:
        raise ValueError(
            "A start that is learned is a first guess, and its noise has no effect. Leave out "
            'start_noise, or take "start" out of learn.'
        )


def match_data(step: Stepper, experiment: Experiment | None, data: TrajectoryData) -> None:
    trajectories = data.train.trajectories
    space = tuple(experiment.start.shape[2:]) if experiment else trajectories[0].shape
    for grid in {t.grid for t in trajectories if t.shape == space}:
        match_grid(step.pde, grid, len(space))
    if experiment and len(experiment.start) not in (1, data.count):
        raise ValueError(
            f"start has {len(experiment.start)} states, and the data {data.count} "
            "trajectories. Give one, or one for each."
        )
    if data.validation.has_hidden_starts():
        data.validation = Chains(data.validation)


def check_splittable(data: TrajectoryData, layout: Layout, used: dict[str, Any]) -> None:
    parts: Collection[Any] = data.train, data.validation, data.test
    is_whole = not any(windows.has_hidden_starts() for windows in parts)
    for name, value in (used | {"A start with NaN": not layout.partition.agree(is_whole)}).items():
        if value:
            raise splitting.refuse(name)


def prepare_for_gaps(
    data: TrajectoryData, continuity: float, optimizer: str, warn: Callable[[str], None]
) -> float:
    """The unit in which hidden voxels are learned, or 0 if they are not."""
    if not continuity:
        data.train = Chains(data.train)
    if not len(data.train):
        raise ValueError("No trajectory has two frames with observed values. Check the mask.")
    survey = gaps.survey(data.train)
    unit = survey.change if survey.hidden and not continuity else 0.0
    if unit and optimizer == "adam":
        warn(gaps.SLOW_WITH_ADAM)
    if doubt := survey.doubt():
        warn(doubt + " With continuity=0, fewer are unknown." * bool(continuity))
    return unit
