"""Inductor, tuned for stencils. The adjustments last only while one of our functions compiles."""

import hashlib
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor

from evoxels_nn.backend import rolls
from evoxels_nn.backend.buffers import lending_allocator

# By default Inductor stores any long expression. A stencil is cheaper to finish in registers.
_OPTIONS: dict[str, Any] = {"realize_opcount_threshold": 1000, "realize_acc_reads_threshold": 1000}


def inductor(graph: torch.fx.GraphModule, inputs: list[Tensor]) -> Any:
    from torch._functorch import config
    from torch._inductor.compile_fx import compile_fx

    with (
        _complete_cache_key(inputs),
        lending_allocator(),
        rolls.vectorised_rolls(),
        _masked_loads_kept_in_bounds(),
        _saved_tensors_kept(),
        # Compiled on first use, the backward pass would miss these adjustments.
        config.patch(force_non_lazy_backward_lowering=True),  # type: ignore[attr-defined]
    ):
        return compile_fx(graph, inputs, config_patches=_OPTIONS)


def _complete_cache_key(inputs: list[Tensor]) -> AbstractContextManager[Any]:
    """Add what shapes the generated code, yet is missing from the key of Inductor's disk cache.

    One is our adjustments. The other is the CPU's vector width: a loop written for one width and
    built for another skips values or writes past its buffer.
    """
    from torch._inductor.cpu_vec_isa import pick_vec_isa

    adjustments = b"".join(Path(file).read_bytes() for file in (__file__, rolls.__file__))
    tag = hashlib.sha256(adjustments).hexdigest()
    # Asking runs the C++ compiler, which a step on a GPU need not have.
    if any(isinstance(x, Tensor) and x.is_cpu and x.ndim for x in inputs):
        tag += str(pick_vec_isa())
    config: Any = torch.compiler.config
    return config.patch(cache_key_tag=config.cache_key_tag + tag)


def _masked_loads_kept_in_bounds() -> AbstractContextManager[Any]:
    """Slices and pads load whole vectors even at a row's end, where the buffer may end too."""
    if not rolls.is_supported():
        return nullcontext()
    from torch._inductor.codegen.cpp import CppVecKernel
    from torch._inductor.codegen.cpp_utils import cexpr_index

    unbounded = CppVecKernel._get_vec_load_line

    def bounded(kernel: Any, *arguments: Any) -> str:
        mask, call, address = unbounded(kernel, *arguments).partition(".template loadu")
        if not call:  # not a masked load
            return mask
        kind, count = kernel._get_mask_type(), cexpr_index(kernel.num_elems)
        return f"{kind}::set({kind}::from(false), {mask}, {count}){call}{address}"

    return patch.object(CppVecKernel, "_get_vec_load_line", bounded)


def _saved_tensors_kept() -> AbstractContextManager[Any]:
    """A backward pass that may overwrite what was saved for it refuses `retain_graph=True`.

    PyTorch's own switch, `donated_buffer`, works only if it is off for the whole process.
    """
    from torch._functorch._aot_autograd import graph_compile

    finder = "collect_bw_donated_buffer_idxs"
    if not hasattr(graph_compile, finder):
        return nullcontext()
    return patch.object(graph_compile, finder, lambda *_: [])
