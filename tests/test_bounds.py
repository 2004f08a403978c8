"""What the library calls a bound holds. recipes/bounds.py counts that on more problems."""

import pytest

from recipes import bounds


@pytest.mark.parametrize("name", bounds.BOUNDS)
def test_a_bound_holds(name, eager):
    assert bounds.held(name, count=5, seed=0) == 5
