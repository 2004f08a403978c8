"""Running steps again in the backward pass, in place of storing them."""

from collections.abc import Callable
from typing import TypeVar

from torch import Tensor
from torch.utils.checkpoint import checkpoint

from evoxels_nn.steppers.base import Bound

Result = TypeVar("Result")


def checkpointed(segment: Callable[[Tensor], Result], u: Tensor, bound: Bound) -> Result:
    """`segment(u)`, of which only `u` is kept.

    Autograd notices a tensor that was changed after it was saved. Nothing is saved here, so the
    second run would silently use the new value.
    """
    inputs = [bound.dt, *(bound.system.tensors() if bound.system else ())]
    versions = [(tensor, tensor._version) for tensor in inputs if not tensor.is_inference()]

    def unchanged(u: Tensor) -> Result:
        if any(tensor._version != version for tensor, version in versions):
            raise RuntimeError(
                "A coefficient or dt was changed in place between a checkpointed rollout and its "
                "backward pass. Call backward() before the optimizer's step, or pass a clone."
            )
        return segment(u)

    return checkpoint(unchanged, u, use_reentrant=False)
