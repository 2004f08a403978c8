"""A failure reaches every rank, at whatever moment it meets each of them."""

import time

import pytest
import torch
from torch import distributed as dist

from evoxels_nn.distributed.link import link_of
from tests.distributed.ranks import rank

pytestmark = pytest.mark.slow

PAUSE = 0.3  # seconds, which put the ranks in the order that a case needs


def _swap_unless_last(link, sizes, late):
    with link.together():
        time.sleep(PAUSE * (rank() == late))
        if rank() == 2:
            raise KeyError("no such table")
        if sizes:
            outgoing = [torch.ones(size) for size in sizes[rank()]]
            link.swap(outgoing, [torch.empty(size) for size in sizes[rank()]])


def last_rank_fails(sizes, late, repeats):
    link = link_of(range(3))
    for _ in range(repeats):
        with pytest.raises(KeyError, match="no such table") as caught:
            _swap_unless_last(link, sizes, late)
        assert link.add_up(torch.ones(1)).item() == 3
        assert ("On rank 2" in str(caught.value)) == (rank() != 2)
    dist.barrier()


def test_a_rank_that_keeps_its_error_has_still_hung_up(three):
    """Rank 1 hears from rank 0 alone, which comes to a connection that is already closed."""
    three(last_rank_fails, [(0, 1, 1), (1, 0, 0)], 0, 1)


@pytest.mark.parametrize("late", [None, 0, 1, 2])
def test_a_long_transfer_between_two_ranks_outlasts_the_failure_of_a_third(three, late):
    many = 2**23  # more than a socket buffers
    three(last_rank_fails, [(0, many, 1), (many, 0, 1)], late, 3)


def test_a_failure_reaches_ranks_that_have_finished(three):
    three(last_rank_fails, None, None, 20)
