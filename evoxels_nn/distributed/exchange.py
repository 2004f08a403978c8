"""The one operator by which slabs communicate, with its gradient.

A tensor is cut into one piece per rank, and the pieces that arrive are joined. Handing on a plane,
gathering a number and transposing a volume are all of this form.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.buffers import adopt
from evoxels_nn.backend.transforms.transform import LIBRARY
from evoxels_nn.distributed.link import Link, link_of

Sizes = Sequence[int]


def exchange(
    x: Tensor, ranks: Sizes, cut: int, sent: Sizes, joined: int, received: Sizes
) -> Tensor:
    """Send `sent[i]` layers of the axis `cut` to `ranks[i]`, and join what comes along `joined`."""
    route = list(ranks), cut, list(sent), joined, list(received)
    if hooks.is_untracked(x):
        return torch.ops.evoxels_nn.exchange(x, *route, None)
    return _Exchange.apply(x, *route)


def _shape(x: Tensor, ranks: Sizes, cut: int, sent: Sizes, joined: int, received: Sizes) -> Sizes:
    shape = list(x.shape)
    shape[cut] = sent[ranks.index(torch.distributed.get_rank())]
    shape[joined] = sum(received)
    return shape


def _run(
    x: Tensor, ranks: Sizes, cut: int, sent: Sizes, joined: int, received: Sizes, after: Any
) -> Tensor:
    link, result = link_of(ranks), _unwritten(x, _shape(x, ranks, cut, sent, joined, received))
    sources, targets = list(x.split(list(sent), cut)), list(result.split(list(received), joined))
    targets[link.place].copy_(sources[link.place])
    sources[link.place] = targets[link.place] = x.new_empty(0)
    outgoing, incoming = _contiguous(sources, x), _contiguous(targets, result)
    for packed, source in zip(outgoing, sources, strict=True):
        if packed is not source:
            packed.copy_(source)
    link.swap(outgoing, incoming)
    for packed, target in zip(incoming, targets, strict=True):
        if packed is not target:
            target.copy_(packed)
    return result


def _contiguous(pieces: list[Tensor], whole: Tensor) -> list[Tensor]:
    """The pieces themselves, or room for them. That is as large as the whole, for the pool."""
    if all(piece.is_contiguous() for piece in pieces):
        return pieces
    sizes = [piece.numel() for piece in pieces]
    room = _unwritten(whole, [whole.numel()])[: sum(sizes)].split(sizes)
    return [part.view(piece.shape) for part, piece in zip(room, pieces, strict=True)]


def _unwritten(like: Tensor, shape: Sizes) -> Tensor:
    return adopt(like.new_empty(shape)) if like.is_cpu else like.new_empty(shape)


LIBRARY.define(
    "exchange(Tensor x, int[] ranks, int cut, int[] sent, int joined, int[] received, "
    "Tensor? after) -> Tensor",
    tags=(torch.Tag.cudagraph_unsafe,),
)
LIBRARY.impl("exchange", _run, "CompositeExplicitAutograd")
LIBRARY.impl("exchange", lambda x, *route: x.new_empty(_shape(x, *route[:5])), "Meta")


class _Exchange(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, ranks: Sizes, cut: int, sent: Sizes, joined: int, got: Sizes) -> Tensor:
        return torch.ops.evoxels_nn.exchange(x, ranks, cut, sent, joined, got, None)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ranks, cut, sent, joined, received = inputs
        ctx.way_back = ranks, joined, received, cut, sent

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.compiler.is_compiling():
            link_of(ctx.way_back[0]).check_backward_has_one_thread()
        return exchange(gradient, *ctx.way_back), None, None, None, None, None


class Shared(torch.autograd.Function):
    """A value that all ranks hold enters the work on a slab. Each finds a part of its gradient."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, link: Link) -> Tensor:
        ctx.link = link
        return x.view_as(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        ctx.link.check_backward_has_one_thread()
        return Summed.apply(gradient, ctx.link), None


class Summed(torch.autograd.Function):
    """The ranks' parts leave that work as one value, whose gradient every rank knows in full."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, link: Link) -> Tensor:
        ctx.link = link
        return link.add_up(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return Shared.apply(gradient, ctx.link), None
