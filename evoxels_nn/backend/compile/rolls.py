"""Teaches Inductor's CPU code generator to load a rolled row in whole vectors.

Stencils read `u.roll(±1)`. Along the last axis Inductor gathers that value by value, which takes
about as long as the rest of a stencil. Yet all but one vector of a row are contiguous, and that one
is two contiguous pieces. Nothing changes but the loads, and the cells' numbers where they roll.
"""

from contextlib import AbstractContextManager, suppress
from typing import Any
from unittest.mock import patch

import torch

from evoxels_nn.backend.hooks import find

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
# With AVX-512 and rows of whole vectors, one instruction joins two of those.
_JOINED = """[&] {{
    const float* row = {array} + {row};
    const __m512i low = _mm512_loadu_si512(row + {low}), high = _mm512_loadu_si512(row + {high});
    return at::vec::Vectorized<float>(_mm512_castsi512_ps(_mm512_alignr_epi32(high, low, {shift})));
}}()"""
# Of a stencil's loads, only that from the next plane of a large volume comes from far away.
_LARGE, _LEAST_PLANE, _FETCHED_AHEAD = 2**20, 2**12, 768  # values
# The numbers of the cells in a rolled vector, by which a backward pass finds the walls.
_CELLS = """[&] {{
    using Lanes = at::vec::Vectorized<int32_t>;
    const Lanes cells = Lanes::arange({first}, 1), length({length});
    return cells - (length & (cells >= length));
}}()"""


def is_supported() -> bool:
    proxy = find("torch._inductor.codegen.cpp", "CppKernelProxy")
    has_vectors = torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
    return has_vectors and hasattr(proxy, "vec_kernel_cls")


def vectorised_rolls() -> AbstractContextManager[Any]:
    """Wherever Inductor's generator is not as we expect, it keeps its own loads."""
    proxy = find("torch._inductor.codegen.cpp", "CppKernelProxy")

    class Kernel(proxy.vec_kernel_cls):  # type: ignore[name-defined]
        def load(self, name: str, index: Any) -> Any:
            rolled = None
            with suppress(AttributeError, ImportError, TypeError):
                index = _with_single_rolls(index, self)
                rolled = _rolled_load(self, name, index)
                _fetch_ahead(self, name, index)
            return super().load(name, index) if rolled is None else rolled

        def _load_or_store_non_contiguous(
            self, array: Any, index: Any, dtype: torch.dtype, *arguments: Any, **options: Any
        ) -> Any:
            cells = None
            if array is None and dtype == torch.int32:  # the index itself is the value
                with suppress(AttributeError, ImportError, TypeError):
                    cells = _rolled_cells(self, _with_single_rolls(index, self))
            gather = super()._load_or_store_non_contiguous
            return gather(array, index, dtype, *arguments, **options) if cells is None else cells

    return patch.object(proxy, "vec_kernel_cls", Kernel)


def _is_remainder(part: Any) -> bool:
    return type(part).__name__ == "ModularIndexing" and part.args[1] == 1


def _with_single_rolls(index: Any, kernel: Any) -> Any:
    """A backward pass rolls what was rolled. As one roll or none, equal loads are seen to be so."""
    from torch.utils._sympy.functions import ModularIndexing

    lengths = dict(zip(kernel.itervars, kernel.ranges, strict=True))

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


def _placed(kernel: Any, column: Any) -> dict[str, str] | None:
    """For `(lane + shift) % length`, the first cell of the present vector and that length."""
    from torch._inductor.codegen.cpp_utils import cexpr_index
    from torch.utils._sympy.functions import ModularIndexing

    if not _is_remainder(column) or 32 * kernel.tiling_factor != kernel.vec_isa.bit_width():
        return None
    lane = kernel.itervars[kernel.tiling_idx]
    shift, length = column.args[0] - lane, column.args[2]
    if not (shift.is_Integer and length.is_Integer and length >= kernel.tiling_factor):
        return None
    first = ModularIndexing(lane + shift % length, 1, length)
    return {"first": cexpr_index(first), "length": cexpr_index(length)}


def _two_vectors(kernel: Any, column: Any) -> dict[str, Any] | None:
    """The whole vectors over which a rolled one lies, if the row holds no other kind."""
    from torch._inductor.codegen.cpp_utils import cexpr_index
    from torch.utils._sympy.functions import ModularIndexing

    lane, length = kernel.itervars[kernel.tiling_idx], column.args[2]
    is_whole = kernel.ranges[kernel.tiling_idx] == length and length % 16 == 0
    if not (is_whole and kernel.tiling_factor == kernel.num_elems == 16):
        return None
    vectors, shift = divmod(int((column.args[0] - lane) % length), 16)
    low, high = (ModularIndexing(lane + 16 * n % length, 1, length) for n in (vectors, vectors + 1))
    return {"low": cexpr_index(low), "high": cexpr_index(high), "shift": shift}


def _fetch_ahead(kernel: Any, name: str, index: Any) -> None:
    """A prefetch cannot fault, so it may reach past the array."""
    from torch._inductor.codegen.cpp_utils import cexpr_index

    index = kernel.rename_indexing(index)
    if not index.free_symbols <= set(kernel.itervars):
        return
    for term, stride in index.as_coefficients_dict().items():
        is_next = _is_remainder(term) and term.args[0] - 1 in kernel.itervars
        if not (is_next and term.args[2].is_Integer and stride >= _LEAST_PLANE):
            continue
        place = cexpr_index(index + _FETCHED_AHEAD)
        line = f"__builtin_prefetch({kernel.args.input(name)} + {place});"
        if stride * term.args[2] >= _LARGE and line not in kernel.loads.getvalue():
            kernel.loads.writeline(line)


def _rolled_cells(kernel: Any, index: Any) -> Any:
    if (place := _placed(kernel, index)) is None:
        return None
    vector = kernel.cse.generate(kernel.compute, _CELLS.format(**place), dtype=torch.int32)
    vector.is_vec = True
    return vector


def _rolled_load(kernel: Any, name: str, index: Any) -> Any:
    """The vector at `row + (lane + shift) % length`, or None for any other kind of load."""
    from torch._inductor.codegen.cpp_utils import cexpr_index
    from torch._inductor.virtualized import V

    if V.graph.get_dtype(name) != torch.float32 or kernel._load_mask is not None:
        return None
    index = kernel.rename_indexing(index)
    row, column = index.as_independent(kernel.itervars[kernel.tiling_idx], as_Add=True)
    if (place := _placed(kernel, column)) is None or not row.free_symbols <= set(kernel.itervars):
        return None
    array, count = kernel.args.input(name), cexpr_index(kernel.num_elems)
    pair = _two_vectors(kernel, column)
    form = _LOAD if pair is None else _JOINED
    code = form.format(array=array, row=cexpr_index(row), count=count, **(pair or place))
    vector = kernel.cse.generate(kernel.loads, code, dtype=torch.float32)
    vector.update_on_args("load", (kernel, name, index), {})
    vector.is_vec = True
    return vector
