"""Writes complex arithmetic with real and imaginary parts, which the compiler can fuse.

An operation that has no rule here gets a complex tensor again, and so stays right.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fx import Graph, Node, Proxy
from torch.fx.node import map_arg
from torch.fx.proxy import GraphAppendingTracer

from evoxels_nn.backend.rewrite import nodes
from evoxels_nn.backend.transforms import planar
from evoxels_nn.backend.transforms.spectra import HALF_SPECTRUM
from evoxels_nn.backend.transforms.transform import decomposed

_LARGEST_POWER = 8
_SYMBOLS = torch.SymFloat, torch.SymInt


class Pair(NamedTuple):
    real: Any
    imag: Any
    is_spectrum: bool = False  # of a field, and not a factor on one


def _pair(x: Any) -> Pair:
    if isinstance(x, Pair):
        return x
    return Pair(x.real, x.imag) if isinstance(x, complex) else Pair(x, 0.0)


def _is_real(x: Any) -> bool:
    return not isinstance(x, Pair | complex)


def _add(x: Any, y: Any) -> Pair:
    a, b = _pair(x), _pair(y)
    return _whole(a.real + b.real, a.imag + b.imag, a.is_spectrum or b.is_spectrum)


def _whole(real: Any, imag: Any, is_spectrum: bool = False) -> Pair:
    """With parts of one shape."""
    both = torch.broadcast_tensors(real, imag if isinstance(imag, Proxy) else 0 * real + imag)
    return Pair(both[0], both[1], is_spectrum)


def _neg(x: Any) -> Any:
    return Pair(-x.real, -x.imag, x.is_spectrum) if isinstance(x, Pair) else -x


def _mul(x: Any, y: Any) -> Pair:
    if _is_real(x) or _pair(y).is_spectrum:
        x, y = y, x
    a, b = _pair(x), _pair(y)
    if a.is_spectrum and not b.is_spectrum:
        b = Pair(_stored(b.real), _stored(b.imag))
    if _is_real(y):
        return Pair(a.real * b.real, a.imag * b.real, a.is_spectrum)
    real = a.real * b.real - a.imag * b.imag
    imag = a.real * b.imag + a.imag * b.real
    if a.is_spectrum:
        return Pair(real, imag, True)
    return Pair(_stored(real), _stored(imag))  # each use would double the code of a series


def _stored(factor: Any) -> Any:
    """Otherwise the compiler would work it out anew for every sample."""
    if not isinstance(factor, Proxy) or isinstance(nodes.example_of(factor.node), _SYMBOLS):
        return factor
    return _call(_STORED, factor)


def _in_memory(x: Tensor) -> Tensor:
    x = x.contiguous()
    return x.as_strided(x.shape, x.stride())


_STORED = decomposed("stored", "Tensor x", _in_memory)


def _divide(x: Any, y: Any) -> Pair:
    if _is_real(y):
        return _mul(x, 1 / y)
    square = y.real * y.real + y.imag * y.imag
    return _mul(x, Pair(y.real / square, -y.imag / square, _pair(y).is_spectrum))


def _power(x: Any, n: Any) -> Pair | None:
    if not (isinstance(x, Pair) and isinstance(n, int) and 1 <= n <= _LARGEST_POWER):
        return None
    return x if n == 1 else _mul(x, _power(x, n - 1))


def _exp(x: Pair) -> Pair:
    size = x.real.exp()
    return Pair(size * x.imag.cos(), size * x.imag.sin())


def _where(condition: Any, x: Any, y: Any) -> Pair | None:
    if not (isinstance(x, Pair) or isinstance(y, Pair)) or isinstance(condition, Pair):
        return None
    a, b = _pair(x), _pair(y)
    return _whole(torch.where(condition, a.real, b.real), torch.where(condition, a.imag, b.imag))


def _call(operator: Any, x: Any, *others: Any) -> Any:
    return x.tracer.create_proxy("call_function", operator, (x, *others), {})


def _to_waves(is_on_cpu: bool, u: Any, dims: list[int], sizes: list[int]) -> Pair:
    if is_on_cpu and _are_short_lines(dims, sizes):
        both = _call(planar.PLANAR, u, sizes[0], False)
        return Pair(both[0], both[1], True)
    both = _call(HALF_SPECTRUM, u, dims, sizes, False)
    return Pair(both[..., 0::2], both[..., 1::2], True)


def _from_waves(is_on_cpu: bool, x: Pair, dims: list[int], sizes: list[int]) -> Any:
    if is_on_cpu and _are_short_lines(dims, sizes):
        return _call(planar.PLANAR, torch.stack([x.real, x.imag]), sizes[0], True)
    return _call(HALF_SPECTRUM, torch.stack([x.real, x.imag], -1).flatten(-2), dims, sizes, True)


def _are_short_lines(dims: list[int], sizes: list[int]) -> bool:
    return dims == [-1] and isinstance(sizes[0], int) and sizes[0] <= planar.LONGEST


_TRANSFORMS: dict[str, Any] = {"to_waves": _to_waves, "from_waves": _from_waves}
_RULES: dict[str, Any] = {
    "add": _add,
    "sub": lambda x, y: _add(x, _neg(y)),
    "neg": _neg,
    "mul": _mul,
    "truediv": _divide,
    "pow": _power,
    "exp": _exp,
    "where": _where,
    "complex": _whole,
    "zeros_like": lambda x: Pair(torch.zeros_like(x.real), torch.zeros_like(x.imag)),
    "getattr": lambda x, name: getattr(x, name) if name in ("real", "imag") else None,
}


def split_complex_numbers(graph: Graph) -> None:
    tracer = GraphAppendingTracer(graph)
    pairs: dict[Node, Pair] = {}
    inputs = [nodes.example_of(node) for node in graph.find_nodes(op="placeholder")]
    is_on_cpu = all(x.is_cpu for x in inputs if isinstance(x, Tensor))

    def value_of(node: Node) -> Any:
        return pairs.get(node) or Proxy(node, tracer)

    for node in list(graph.nodes):
        with graph.inserting_before(node.next):
            arguments: Any = map_arg(node.args, value_of)
            result = _lowered(node, arguments, is_on_cpu)
            if isinstance(result, Pair):
                joined: Any = torch.complex(result.real, result.imag)
                node.replace_all_uses_with(joined.node)
                pairs[joined.node] = result
            elif result is not None:
                node.replace_all_uses_with(result.node)
            elif _is_complex(node):
                whole = Proxy(node, tracer)
                pairs[node] = Pair(torch.real(whole), torch.imag(whole))  # type: ignore[arg-type]


def _is_complex(node: Node) -> bool:
    example = nodes.example_of(node)
    return isinstance(example, Tensor) and example.is_complex()


def _lowered(node: Node, arguments: tuple[Any, ...], is_on_cpu: bool) -> Any:
    name = nodes.name_of(node)
    if name in _TRANSFORMS:
        return _TRANSFORMS[name](is_on_cpu, *arguments)
    if node.kwargs or (all(map(_is_real, arguments)) and name != "complex"):
        return None
    if name in nodes.REARRANGING:
        first, *others = arguments
        make = first.real.tracer.create_proxy
        real, imag = (make(node.op, node.target, (part, *others), {}) for part in first[:2])
        return Pair(real, imag, first.is_spectrum)
    return _RULES[name](*arguments) if name in _RULES else None
