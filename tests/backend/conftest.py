import pytest
from torch._inductor import config


@pytest.fixture
def always_vectors():
    """Inductor leaves a loop scalar if it does little but load, and would not test our loads."""
    with config.patch({"cpp.enable_tiling_heuristics": False}):
        yield
