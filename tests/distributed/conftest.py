import pytest

from tests.distributed.ranks import Ranks


@pytest.fixture(scope="package")
def two():
    ranks = Ranks(2)
    yield ranks
    ranks.stop()


@pytest.fixture(scope="package")
def three():
    ranks = Ranks(3)
    yield ranks
    ranks.stop()


@pytest.fixture(params=["two", "three"])
def ranks(request):
    return request.getfixturevalue(request.param)
