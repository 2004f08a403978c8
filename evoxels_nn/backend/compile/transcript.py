"""What a function computes, written down operation by operation while it runs eagerly.

Two calls with the same transcript apply the same operations, with the same constants, to tensors of
the same layout. So code that was compiled for one is right for the other, whatever has become of
the Python in between. That takes the place of the compiler's guards, and needs no compiler.
"""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from evoxels_nn.backend import hooks
from evoxels_nn.backend.captured import CapturedState, Snapshot

_LITERALS = (bool, int, float, str, type(None), type(...))
_LITERALS_OF_TORCH = (torch.dtype, torch.device, torch.layout, torch.memory_format)
# These tell of a tensor's layout, and never of its values.
_QUESTIONS = {"__get__", "__len__", "dim", "size", "numel", "stride", "element_size"}
_QUESTIONS |= {"is_complex", "is_floating_point", "is_contiguous", "is_inference"}
_QUESTIONS |= {"_set_grad_enabled"}
_OWN_OPERATORS = ("aten", "evoxels_nn")  # the compiler may inline any other, unseen


class Transcript(NamedTuple):
    digest: str
    inputs: list[Tensor]  # all that the call read and did not make, in the order of first use
    result: Any


def transcribe(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Transcript | None:
    """None for a call that does more than compute its result from tensors. It leaves no trace."""
    holders = [vars(x) for x in arguments if not isinstance(x, Tensor) and hasattr(x, "__dict__")]
    captured = CapturedState(torch.device("cpu"), *holders)
    snapshot = Snapshot(captured)
    with snapshot.restored(), torch.no_grad():
        variables = [(slot, slot.get()) for slot in captured.slots]
        with hooks.plain_operations(), _Scribe() as scribe:
            result = function(*arguments)
        changed = [(slot, value) for slot, value in variables if slot.get() is not value]
        for slot, value in changed:
            slot.set(value)
        has_effects = changed or snapshot.random.has_moved() or scribe.has_changed_an_input()
    scribe.write("return", result)
    if has_effects or not scribe.is_complete:
        return None
    return Transcript(scribe.text.hexdigest(), scribe.inputs, result)


class _Scribe(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.text = hashlib.sha256()
        self.inputs: list[Tensor] = []
        self.is_complete = True
        self._versions: list[int] = []
        self._names = WeakIdKeyDictionary()
        self._made = 0

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if not all(issubclass(kind, Tensor) for kind in types):
            return NotImplemented  # such as `Faces`, whose own operations come here in turn
        name = getattr(function, "__name__", "")
        if name not in _QUESTIONS:  # first, so that an input is seen before it may be changed
            self.write(self._name_of(function), args, kwargs)
        result = function(*args, **(kwargs or {}))
        if name in _QUESTIONS:
            if not isinstance(result, Tensor):
                return result
            self.write(repr(function.__self__), args)  # a property such as `.mT`
        for made in result if isinstance(result, tuple | list) else [result]:
            if isinstance(made, Tensor):
                self._made += 1
                self._names[made] = f"#{self._made}"
            elif made is not None:  # a value has left torch
                self.is_complete = False
        return result

    def write(self, *parts: Any) -> None:
        self.text.update(self._spelled(parts).encode())

    def has_changed_an_input(self) -> bool:
        return self._versions != list(map(hooks.version, self.inputs))

    def _name_of(self, function: Any) -> str:
        if hasattr(function, "_qualified_op_name") or hasattr(function, "overloadpacket"):
            name = str(function)
            self.is_complete &= name.partition(".")[0] in _OWN_OPERATORS
            return name
        home = getattr(function, "__module__", None) or "torch"  # a method of Tensor has none
        self.is_complete &= home.partition(".")[0] == "torch"
        return f"{home}.{getattr(function, '__qualname__', '')}.{function.__name__}"

    def _spelled(self, value: Any) -> str:
        if isinstance(value, Tensor):
            return self._names[value] if value in self._names else self._introduced(value)
        if isinstance(value, slice):
            return f"slice{self._spelled((value.start, value.stop, value.step))}"
        if isinstance(value, dict):
            return f"dict{self._spelled(list(value.items()))}"
        if isinstance(value, tuple | list):
            return f"{type(value).__name__}({', '.join(map(self._spelled, value))})"
        self.is_complete &= type(value) in _LITERALS or isinstance(value, _LITERALS_OF_TORCH)
        return repr(value)

    def _introduced(self, tensor: Tensor) -> str:
        is_plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
        self.is_complete &= is_plain and tensor.is_cpu
        self._names[tensor] = f"input {len(self.inputs)}"
        self.inputs.append(tensor)
        self._versions.append(hooks.version(tensor))
        return f"new({tensor.dtype}, {tuple(tensor.shape)}, {is_plain and tensor.stride()})"
