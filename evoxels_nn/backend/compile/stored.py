"""Compiled code for later processes, which then need not import the compiler.

Importing it and tracing a step again take seconds, even when all kernels are in its cache. So what
Inductor has generated is stored under the transcript of the call, the library's source, the version
of torch and the processor. Whatever is missing, damaged or in doubt is compiled in the usual way.
"""

import hashlib
import json
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.compile import generated, patches, replay
from evoxels_nn.backend.compile.transcript import Transcript, transcribe

MOST_VALUES = 2**20  # in a state; on more, a transcript would take more memory than the compiler
_TRACED_PACKAGES = ("backend", "distributed", "equations", "grid", "laws", "steppers")
_AGREEMENT = 1e-3  # of the largest value, between the eager result and the compiled one


def is_possible(state: Tensor) -> bool:
    is_allowed = os.environ.get("TORCHINDUCTOR_FORCE_DISABLE_CACHES") != "1"
    is_suited = state.is_cpu and state.numel() <= MOST_VALUES
    return is_suited and is_allowed and patches.STORED_KERNELS.is_active


class Shelf:
    """The stored forms of one function, for one kind of input."""

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        self._function = function
        self._folder = folder
        self._opened: dict[str, tuple[dict[str, Any], Callable[..., Any]]] = {}

    def has_any(self) -> bool:
        return os.path.isdir(self._folder)

    def run(self, arguments: tuple[Any, ...]) -> Any:
        """The result of stored code, or None."""
        transcript = transcribe(self._function, arguments)
        if transcript is None or not hooks.is_untracked(*transcript.inputs):
            return None
        try:
            entry, graph = self._open(_key(transcript))
        except (OSError, ValueError, ImportError):
            return None
        with replay.recording(is_passed_on=False) as calls:
            result = _result(entry, graph(*_inputs(entry, transcript)))
        if not all(map(_agree, _parts(result), _parts(transcript.result))):
            return None
        replay.pass_on(calls)
        return result

    def _open(self, key: str) -> tuple[dict[str, Any], Callable[..., Any]]:
        if key not in self._opened:
            checksum, _, text = (self._folder / key).read_bytes().partition(b"\n")
            if checksum != _checksum(key, text):
                raise ValueError("The entry is damaged.")
            entry = json.loads(text)
            call = generated.load(entry["code"], self._folder)
            self._opened[key] = entry, replay.recordable(lambda *inputs: call(list(inputs)))
        return self._opened[key]

    def keep(self, arguments: tuple[Any, ...], call: replay.Recording, result: Any) -> None:
        """Store the graph of this `call`, if it gives the same bits once it is loaded again."""
        tensors = [x for x in call.inputs if isinstance(x, Tensor)]
        # An inference tensor would not show that it was changed in place.
        if not hooks.is_untracked(*tensors) or any(x.is_inference() for x in tensors):
            return
        # Torch promises nothing of what is stored here, so any failure only leaves it out.
        with suppress(Exception):
            if (transcript := transcribe(self._function, arguments)) is None:
                return
            entry = _wiring(transcript, call, result)
            self._folder.mkdir(parents=True, exist_ok=True)
            entry["code"] = generated.save(call.graph.module, self._folder)
            outputs = generated.load(entry["code"], self._folder)(_inputs(entry, transcript))
            pairs = zip(_parts(_result(entry, outputs)), _parts(result), strict=True)
            if all(torch.equal(*pair) for pair in pairs):
                key, text = _key(transcript), json.dumps(entry).encode()
                generated.write_whole(self._folder / key, _checksum(key, text) + b"\n" + text)


def _wiring(transcript: Transcript, call: replay.Recording, result: Any) -> dict[str, Any]:
    """Where the graph's inputs and outputs belong. Raises `LookupError` unless all have a place."""
    places = {id(x): place for place, x in enumerate(transcript.inputs)}
    if places.keys() - set(map(id, call.inputs)):
        raise LookupError("The compiler has built a tensor's values into its code.")
    outputs = {id(x): place for place, x in enumerate(call.outputs)}
    return {
        "inputs": [["size", x] if type(x) is int else ["read", places[id(x)]] for x in call.inputs],
        "outputs": [outputs[id(x)] for x in _parts(result)],
        "is_tuple": isinstance(result, tuple),
    }


def _inputs(entry: dict[str, Any], transcript: Transcript) -> list[Any]:
    return [n if kind == "size" else transcript.inputs[n] for kind, n in entry["inputs"]]


def _result(entry: dict[str, Any], outputs: Any) -> Any:
    results = tuple(outputs[place] for place in entry["outputs"])
    return results if entry["is_tuple"] else results[0]


def _parts(result: Any) -> tuple[Tensor, ...]:
    return result if isinstance(result, tuple) else (result,)


def _agree(compiled: Tensor, eager: Tensor) -> bool:
    """The last line of defence, for code that asks whether it is being compiled."""
    return bool((compiled - eager).abs().max() <= _AGREEMENT * eager.abs().max())


def _checksum(key: str, text: bytes) -> bytes:
    return hashlib.sha256(key.encode() + text).hexdigest().encode()


def _key(transcript: Transcript) -> str:
    versions = torch.__version__, torch.version.git_version, sys.version
    settings = torch.get_num_threads(), torch.get_default_dtype(), torch.get_default_device()
    modes = torch.backends.cpu.get_cpu_capability(), torch.are_deterministic_algorithms_enabled()
    described = transcript.digest, versions, settings, modes, _source(), _processor()
    return hashlib.sha256(repr(described).encode()).hexdigest()


@cache
def _source() -> str:
    """Our own code takes other ways in the compiler than a transcript shows."""
    root, digest = Path(__file__).parents[2], hashlib.sha256()
    for path in sorted(path for name in _TRACED_PACKAGES for path in (root / name).rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


@cache
def _processor() -> list[str]:
    """Inductor builds for the instructions of this very one."""
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    return sorted({line for line in lines if line.startswith(("flags", "Features"))})
