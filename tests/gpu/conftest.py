import pytest
import torch


@pytest.fixture(params=["plain", "default device, deterministic"])
def any_set_up(request):
    """With and without two usual first lines of a GPU script."""
    if request.param != "plain":
        torch.set_default_device("cuda")
        torch.use_deterministic_algorithms(True)
    yield
    torch.set_default_device(None)
    torch.use_deterministic_algorithms(False)
