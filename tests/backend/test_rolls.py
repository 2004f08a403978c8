from types import SimpleNamespace

import pytest
import sympy
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch._inductor.utils import run_and_get_code
from torch.utils._sympy.functions import FloorDiv, ModularIndexing

import evoxels_nn as enn
from evoxels_nn.backend.compile import patches, rolls
from evoxels_nn.backend.compile.compilation import Compiler
from tests.helpers import needs

pytestmark = pytest.mark.versions


def shifted_copies(*rows):
    def copies(u):
        once = [u.roll(1, -1), u.roll(-1, -1), u.roll(7, -1)]
        there_and_back = (-u.roll((1, 5), (0, 1))).roll((-1, -5), (0, 1))
        cells = torch.arange(u.shape[-1], dtype=torch.int32)
        once += [u * cells.roll(shift) for shift in (1, -2)]
        return torch.stack([*once, (-u.roll(-20, -1)).roll(3, -1), there_and_back])

    return [copies(u) for u in rows]


@pytest.mark.usefixtures("always_vectors")
def test_compiled_rolls_move_every_value_to_its_place():
    rows = [torch.randn(3, n) for n in (5, 8, 15, 16, 17, 31, 37, 64)]
    rows += [torch.randn(3, 40).double(), torch.randn(40, 24).T, torch.randn(3, 80)[:, 1::2]]
    compiled = Compiler(True, rows[0]).choose(shifted_copies)
    torch.testing.assert_close(compiled(*rows), shifted_copies(*rows), rtol=0, atol=0)


@needs(patches.ROLLED_LOADS)
def test_a_large_volume_fetches_its_next_plane_ahead_and_gives_the_same():
    def stencil(u):
        return u.roll(-1, 1) + u.roll(1, 2) - u.roll(1, 3) + u.roll(-1, 3)

    u = torch.randn(1, 64, 128, 128)
    result, (source,) = run_and_get_code(Compiler(True, u).choose(stencil), u)
    assert source.count("__builtin_prefetch") == 1
    assert torch.equal(result, stencil(u))


@given(st.integers(2, 9), st.integers(0, 20), st.integers(0, 20), st.integers(0, 3))
def test_joined_rolls_point_at_the_same_cells(n, first, second, beyond):
    x = sympy.Symbol("x", integer=True, nonnegative=True)
    rolled = ModularIndexing(x + first, 1, n)
    between = [rolled, sympy.Max(rolled, 1), FloorDiv(rolled, 2), ModularIndexing(rolled, 1, 3)]
    for inner in between:
        index = ModularIndexing(inner + second, 1, n)
        joined = rolls._with_single_rolls(index, SimpleNamespace(itervars=[x], ranges=[n + beyond]))
        assert all(joined.subs(x, k) == index.subs(x, k) for k in range(n + beyond))
    undone = ModularIndexing(rolled + -first % n, 1, n)
    assert rolls._with_single_rolls(undone, SimpleNamespace(itervars=[x], ranges=[n])) == x


@needs(patches.ROLLED_LOADS)
def test_no_value_is_gathered_in_a_step_or_its_backward_pass():
    pde, u = enn.CahnHilliard(bc=("periodic", "neumann")), torch.rand(2, 1, 3, 37) * 0.2 + 0.4
    weight = torch.rand_like(u)

    def value_and_gradient(compiled):
        result = enn.IMEX(pde, 1.0, compiled)(u.requires_grad_())
        return result, torch.autograd.grad(result, u, weight)

    outcome, sources = run_and_get_code(value_and_gradient, True)
    torch.testing.assert_close(outcome, value_and_gradient(False))
    assert len(sources) == 2
    for source in sources:
        assert "wrapped" in source
        assert "std::array<" not in source
