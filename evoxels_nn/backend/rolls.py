"""Teaches Inductor's CPU code generator to load a rolled row in whole vectors.

Stencils read `u.roll(±1)`. Along the last axis Inductor gathers that value by value, which takes
about as long as the rest of a stencil. Yet all but one vector of a row are contiguous, and that one
is two contiguous pieces. Nothing but the loads changes.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any
from unittest.mock import patch

import torch

# Masked lanes are not read, so no load reaches outside the row.
_LOAD = """[&] {{
    using Vector = at::vec::Vectorized<float>;
    using Lanes = at::vec::Vectorized<int32_t>;
    const float* row = {array} + {row};
    const int64_t first = {first}, left = {length} - first;
    if (left >= {count}) return Vector::loadu(row + first, {count});
    const auto lanes = Lanes::arange(0, 1);
    const at::vec::VecMask<int32_t, 1> wrapped((lanes >= Lanes(left)) & (lanes < Lanes({count})));
    const Vector tail = wrapped.template loadu<float, 1>(row - left);
    return Vector::set(tail, Vector::loadu(row + first, left), left);
}}()"""


_switched_off = False


def is_supported() -> bool:
    return not _switched_off and torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")


@contextmanager
def trying_without() -> Iterator[None]:
    """Stop using our loads, and for good if the block succeeds: then they were what failed."""
    global _switched_off
    _switched_off = True
    try:
        yield
    except BaseException:
        _switched_off = False
        raise


@contextmanager
def vectorised_rolls() -> Iterator[None]:
    """Wherever Inductor's generator is not as we expect, it keeps its own loads."""
    proxy: Any = None
    with suppress(ImportError):
        from torch._inductor.codegen.cpp import CppKernelProxy as proxy  # type: ignore[no-redef]
    if not (is_supported() and hasattr(proxy, "vec_kernel_cls")):
        yield
        return

    class Kernel(proxy.vec_kernel_cls):
        def load(self, name: str, index: Any) -> Any:
            rolled = None
            with suppress(AttributeError, ImportError, TypeError):
                index = _with_single_rolls(
                    index, dict(zip(self.itervars, self.ranges, strict=False))
                )
                rolled = _rolled_load(self, name, index)
            return super().load(name, index) if rolled is None else rolled

    with patch.object(proxy, "vec_kernel_cls", Kernel):
        yield


def _is_remainder(part: Any) -> bool:
    return type(part).__name__ == "ModularIndexing" and part.args[1] == 1


def _with_single_rolls(index: Any, lengths: dict[Any, Any]) -> Any:
    """A backward pass rolls what was rolled. As one roll or none, equal loads are seen to be so."""
    from torch.utils._sympy.functions import ModularIndexing

    def single(remainder: Any) -> Any:
        inner, _, length = remainder.args
        plain = inner
        for term in inner.args if inner.is_Add else [inner]:
            if _is_remainder(term) and term.args[2] == length:
                plain += term.args[0] - term
        shift, cell = plain.as_coeff_Add()
        if not (length.is_Integer and lengths.get(cell) == length):
            return ModularIndexing(plain, 1, length)
        return ModularIndexing(cell + shift % length, 1, length) if shift % length else cell

    return index.replace(_is_remainder, single, simultaneous=False)


def _rolled_load(kernel: Any, name: str, index: Any) -> Any:
    """The vector at `row + (lane + shift) % length`, or None for any other kind of load."""
    from torch._inductor.codegen.cpp_utils import cexpr_index
    from torch._inductor.virtualized import V
    from torch.utils._sympy.functions import ModularIndexing

    one_vector = 32 * kernel.tiling_factor == kernel.vec_isa.bit_width()
    if V.graph.get_dtype(name) != torch.float32 or kernel._load_mask is not None or not one_vector:
        return None
    index, lane = kernel.rename_indexing(index), kernel.itervars[kernel.tiling_idx]
    row, column = index.as_independent(lane, as_Add=True)
    if not _is_remainder(column) or not row.free_symbols <= set(kernel.itervars):
        return None
    shift, length = column.args[0] - lane, column.args[2]
    if not (shift.is_Integer and length.is_Integer and length >= kernel.tiling_factor):
        return None
    first = ModularIndexing(lane + shift % length, 1, length)
    parts = {"row": row, "first": first, "length": length, "count": kernel.num_elems}
    in_cpp = {key: cexpr_index(value) for key, value in parts.items()}
    code = _LOAD.format(array=kernel.args.input(name), **in_cpp)
    vector = kernel.cse.generate(kernel.loads, code, dtype=torch.float32)
    vector.update_on_args("load", (kernel, name, index), {})
    vector.is_vec = True
    return vector
