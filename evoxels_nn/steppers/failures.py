"""Sets failed samples aside, so that the others keep their values and gradients.

Masking a result is not enough: 0 × NaN would still reach the gradient of a shared parameter. So the
run is repeated with a harmless stand-in in each failed place. The batch keeps its shape, and
nothing has to know which coefficients have a value per sample.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from evoxels_nn.backend import hooks
from evoxels_nn.backend.captured import GLOBAL_GENERATORS, CapturedState, RandomState
from evoxels_nn.distributed.partition import Partition
from evoxels_nn.errors import ConvergenceError, NonFiniteError, SampleWarning, blamed, warn
from evoxels_nn.inputs import broadcastable, has_data
from evoxels_nn.steppers import binding, timing
from evoxels_nn.steppers.binding import Held
from evoxels_nn.steppers.checks.monitor import non_finite_samples


class Attempt(NamedTuple):
    """The arguments of one run."""

    u: Tensor
    t: float | Tensor
    coefficients: dict[str, Any]
    held: Held | None = None


def with_nan_for_failures(
    run: Callable[[Attempt], Tensor], step: nn.Module, given: Attempt, partition: Partition
) -> Tensor:
    if not (has_data(given.u) and given.u.numel()):
        return run(given)
    if hooks.in_func_transform() and hooks.is_mapped(given.u):
        raise RuntimeError('vmap cannot follow on_failure="nan". Put the cases into the batch.')
    captured = CapturedState(given.u.device, step, given.coefficients)
    random = RandomState([*captured.generators, *GLOBAL_GENERATORS])
    failed: list[int] = []
    attempt, cause = given, ""
    while True:
        try:
            result = _checked(run(attempt), partition)
            break
        except (NonFiniteError, ConvergenceError, ValueError) as error:
            if not (more := set(getattr(error, "samples", ())) - set(failed)):
                if failed:
                    error.add_note(f"Setting the samples {failed} aside has not helped.")
                raise
            failed, cause = sorted({*failed, *more}), cause or str(error)
        attempt = _with_stand_ins(step, given, failed)
        random.rewind()
    if attempt.held is None:
        return result
    warn(f"The samples {failed} of {len(result)} have failed, and are NaN. {cause}", SampleWarning)
    return result.masked_fill(attempt.held.flags.view(-1, *[1] * (result.ndim - 1)), torch.nan)


def _checked(result: Tensor, partition: Partition) -> Tensor:
    if failed := non_finite_samples(result, partition, 'Use on_failure="raise"'):
        raise blamed(NonFiniteError("The state became non-finite. Lower dt."), failed)
    return result


def _with_stand_ins(step: nn.Module, given: Attempt, failed: list[int]) -> Attempt:
    """A failed sample starts from a sound one's state, and takes steps too short to matter."""
    u = given.u
    flags = torch.tensor([sample in failed for sample in range(len(u))], device=u.device)
    sound = next((sample for sample in range(len(u)) if sample not in failed), 0)
    state = u[sound].detach().nan_to_num(0.0, 0.0, 0.0)
    held = Held(flags.view(-1, *[1] * (u.ndim - 1)), state)
    coefficients = {name: _finite(value) for name, value in given.coefficients.items()}
    if binding.is_ours_throughout(step):
        dt = coefficients.get("dt", binding.innermost(hooks.uncompiled(step))[0].dt)
        dt = broadcastable("dt", dt, u, fields=False, dtype=torch.float64).flatten()
        coefficients["dt"] = torch.where(flags, timing.IDLE_DT, dt)
    return Attempt(held.applied(u), _finite(given.t), coefficients, held)


def _finite(value: Any) -> Any:
    """A sample that reads such a value has failed."""
    is_real = isinstance(value, Tensor) and value.is_floating_point()
    return torch.where(value.isfinite(), value, 1.0) if is_real else value
