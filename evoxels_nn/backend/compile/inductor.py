"""Inductor, made safe and tuned for stencils, for as long as one of our functions compiles."""

import hashlib
import inspect
import operator
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from copy import deepcopy
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend import transforms
from evoxels_nn.backend.compile import ordering, patches, rolls
from evoxels_nn.backend.hooks import find

# By default Inductor stores any long expression. On the CPU a stencil is cheaper to finish in
# registers; on a GPU that spills them, or reads more.
CPU_OPTIONS = {"realize_opcount_threshold": 1000, "realize_acc_reads_threshold": 1000}
_MOST_RECOMPILATIONS = 64
# Beside pointwise operators and views, these are known to load without a mask.
_UNMASKED = {
    *("amax", "amin", "mean", "sum", "index", "sym_size", "_unsafe_view"),
    *("full", "iota", "scalar_tensor", "convert_element_type", "copy", "copy_", "fma"),
}


def compile_whole(function: Callable[..., Any], backend: Any) -> Callable[..., Any]:
    """One graph, with fixed sizes wherever `any_batch_size` does not free them."""
    options: dict[str, Any] = {"fullgraph": True, "dynamic": False, "backend": backend}
    if "recompile_limit" in inspect.signature(torch.compile).parameters:
        return torch.compile(function, recompile_limit=_MOST_RECOMPILATIONS, **options)  # type: ignore[call-overload]
    compiled, config = torch.compile(function, **options), find("torch._dynamo", "config")
    if hasattr(config, "recompile_limit"):
        return config.patch(recompile_limit=_MOST_RECOMPILATIONS)(compiled)
    return compiled


def failures() -> tuple[type[Exception], ...]:
    """The exceptions by which the compiler gives up."""
    names = ("TorchDynamoException", "FailOnRecompileLimitHit")
    return tuple(filter(None, (find("torch._dynamo.exc", name) for name in names)))


def is_from_backend(error: Exception) -> bool:
    """Whether the function could be traced, and generating or building its code failed."""
    return type(error).__name__ in ("BackendCompilerFailed", "InductorError")


@contextmanager
def any_batch_size(tensors: list[Tensor]) -> Iterator[None]:
    """Code compiled in this block serves any length of these tensors' first axis, from 2 on."""
    mark: Any = find("torch._dynamo", "maybe_mark_dynamic") if tensors else None
    before = [(vars(tensor), dict(vars(tensor))) for tensor in tensors]
    for tensor in tensors if mark else ():
        mark(tensor, 0)
    try:
        yield
    finally:  # the marks would affect the user's own compilations
        for attributes, unmarked in before:
            attributes.clear()
            attributes.update(unmarked)


def inductor(graph: torch.fx.GraphModule, inputs: list[Any]) -> Any:
    """The backend that we give to `torch.compile`."""
    on_cpu = any(isinstance(x, Tensor) and x.is_cpu and x.ndim for x in inputs)
    whole = find("torch._inductor.compile_fx", "compile_fx")
    each = find("torch._inductor.compile_fx", "compile_fx_inner")
    # With torch's own random numbers, a second derivative can draw them again.
    draws_alike = import_module("torch._inductor.config").patch(fallback_random=True)
    with _complete_cache_key(on_cpu), patches.DONATED_BUFFERS.applied(), draws_alike:
        if not (whole and each and "inner_compile" in inspect.signature(whole).parameters):
            ordering.refuse_exchanges(graph)
            return torch._inductor.compile(graph, inputs, _scalar_row_ends())
        if not on_cpu:
            return whole(graph, inputs, inner_compile=_compile_for_gpu)
        with patches.POOLED_ALLOCATOR.applied():  # code from the disk cache loads here
            return whole(graph, inputs, inner_compile=_compile_for_cpu, config_patches=_tuning())


def _compile_for_gpu(graph: torch.fx.GraphModule, *arguments: Any, **options: Any) -> Any:
    from torch._inductor.compile_fx import compile_fx_inner

    ordering.chain_exchanges(graph)
    return compile_fx_inner(graph, *arguments, **options)


def _compile_for_cpu(graph: torch.fx.GraphModule, *arguments: Any, **options: Any) -> Any:
    """Runs once for the forward pass, and again when the backward pass is first needed."""
    ordering.chain_exchanges(graph)
    if all(map(_loads_without_mask, graph.graph.nodes)):
        return _generate({}, graph, *arguments, **options)
    spare = torch.fx.GraphModule(graph, deepcopy(graph.graph))
    try:
        return _generate(_scalar_row_ends(), graph, *arguments, **options)
    except failures() as error:  # Inductor cannot end the rows of a sum over a tile that way
        if "vec_kernel_cls" not in "".join(traceback.format_exception(error)):
            raise
    return _generate({"cpp.simdlen": 1}, spare, *arguments, **options)


def _generate(
    safety: dict[str, Any], graph: torch.fx.GraphModule, *arguments: Any, **options: Any
) -> Any:
    from torch._inductor import config
    from torch._inductor.compile_fx import compile_fx_inner

    with (
        config.patch(safety | _always_vectors(graph)),  # type: ignore[attr-defined]
        _complete_cache_key(on_cpu=True),
        patches.POOLED_ALLOCATOR.applied(),
        patches.ROLLED_LOADS.applied(),
    ):
        return compile_fx_inner(graph, *arguments, **options)


def _tuning() -> dict[str, Any]:
    known = torch._inductor.list_options()
    return {name: value for name, value in CPU_OPTIONS.items() if name in known}


def _always_vectors(graph: torch.fx.GraphModule) -> dict[str, Any]:
    """Inductor takes many rolled loads for a reason to go scalar, but ours are whole vectors."""
    kinds = {getattr(node.meta.get("val"), "dtype", None) for node in graph.graph.nodes}
    option = "cpp.enable_tiling_heuristics"
    has_our_loads = patches.ROLLED_LOADS.is_active and torch.float64 not in kinds
    return {option: False} if has_our_loads and option in torch._inductor.list_options() else {}


def _scalar_row_ends() -> dict[str, Any]:
    """A masked load, as in a pad, takes a whole vector even where the row and its buffer end."""
    if "cpp.enable_loop_tail_vec" in torch._inductor.list_options():
        return {"cpp.enable_loop_tail_vec": False}
    return {"cpp.simdlen": 1}


def _loads_without_mask(node: torch.fx.Node) -> bool:
    target: Any = node.target
    if node.op != "call_function" or vars(operator).get(target.__name__) is target:
        return True
    if not hasattr(target, "overloadpacket"):
        return False
    plain = torch.Tag.pointwise in target.tags or target.is_view
    return plain or target.namespace == "evoxels_nn" or target.overloadpacket.__name__ in _UNMASKED


def _complete_cache_key(on_cpu: bool) -> AbstractContextManager[Any]:
    """Add what shapes the generated code, yet is missing from the key of Inductor's disk cache.

    One is our adjustments and operators. The other is the CPU's vector width: a loop written for
    one width and built for another skips values or writes past its buffer.
    """
    files: list[Any] = [__file__, patches.__file__, rolls.__file__, ordering.__file__]
    files += sorted(Path(transforms.__file__).parent.glob("*.py"))
    adjustments = b"".join(Path(file).read_bytes() for file in files)
    tag = hashlib.sha256(adjustments).hexdigest() + repr(patches.active_names())
    if on_cpu:
        tag += torch.backends.cpu.get_cpu_capability()
    config: Any = torch.compiler.config
    return config.patch(cache_key_tag=config.cache_key_tag.removesuffix(tag) + tag)


def keep_vector_widths_apart() -> None:
    """Add the width to the key for every `torch.compile`, since a user's may hold our layers."""
    config: Any = import_module("torch.compiler.config")
    config.cache_key_tag += torch.backends.cpu.get_cpu_capability()
