"""Inductor, tuned for stencils. The adjustments last only while one of our functions compiles."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor

from evoxels_nn.grid.allocation import lending_allocator
from evoxels_nn.grid.rolls import vectorised_rolls

# By default Inductor stores any long expression. A stencil is cheaper to finish in registers.
_OPTIONS: dict[str, Any] = {"realize_opcount_threshold": 1000, "realize_acc_reads_threshold": 1000}


def inductor(graph: torch.fx.GraphModule, inputs: list[Tensor]) -> Any:
    from torch._functorch import config
    from torch._inductor.compile_fx import compile_fx

    # Compiled on first use, the backward pass would miss these adjustments.
    with_backward = config.patch(force_non_lazy_backward_lowering=True)  # type: ignore[attr-defined]
    with lending_allocator(), vectorised_rolls(), _saved_tensors_kept(), with_backward:
        return compile_fx(graph, inputs, config_patches=_OPTIONS)


def _saved_tensors_kept() -> AbstractContextManager[Any]:
    """A backward pass that may overwrite what was saved for it refuses `retain_graph=True`.

    PyTorch's own switch, `donated_buffer`, works only if it is off for the whole process.
    """
    from torch._functorch._aot_autograd import graph_compile

    finder = "collect_bw_donated_buffer_idxs"
    if not hasattr(graph_compile, finder):
        return nullcontext()
    return patch.object(graph_compile, finder, lambda *_: [])
