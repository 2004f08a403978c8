"""Layers as files that run without this package."""

import warnings
from functools import partial
from importlib.util import find_spec
from inspect import Parameter, Signature
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from evoxels_nn.backend import hooks
from evoxels_nn.exporting.refusals import check_exportable
from evoxels_nn.fields.atomic import atomic_path
from evoxels_nn.inputs import evaluating, is_split

_AGREEMENT = 1e-4  # of the largest value; this finds a wrong program, and allows for rounding
_OPSET = 18  # the oldest that torch writes, and so the one that most runtimes take
_FOLDED = 2**20  # values in a constant


def export(layer: nn.Module, example: Tensor, path: str | Path, **keywords: Any) -> None:
    """Write `layer` to a file that needs only torch (.pt2) or an ONNX runtime (.onnx).

    The program takes states of the shape, dtype and device of `example`,
    `(batch, channels, *space)`. If that has several samples, it takes any number of them. A rollout
    is written out step by step, and without its checks. The program is compared with the layer on
    `example` before it is written.

    Args:
        layer: a stepper, a rollout, a hybrid, or a network that holds them. It is exported as
            `eval()` has it. Layers that iterate to a tolerance are refused.
        example: an input.
        path: the file. ONNX needs the `onnx` extra.
        keywords: `t` and coefficients, as for a call. Tensors become further inputs of the program,
            after the state and in this order. Anything else is fixed in it.

    >>> layer, u = enn.Rollout(enn.IMEX(enn.CahnHilliard(), 1.0), 2), torch.rand(2, 1, 8, 8)
    >>> enn.export(layer, u, "anneal.pt2")
    >>> torch.allclose(torch.export.load("anneal.pt2").module()(u), layer(u), atol=1e-5)
    True
    """
    suffix = _checked_suffix(path)
    if not isinstance(layer, nn.Module) or not isinstance(example, Tensor) or is_split(example):
        raise TypeError(
            "export takes a module and one whole tensor, as in export(layer, u, path). Give "
            "further inputs by keyword."
        )
    check_exportable(layer, keywords)
    call = _Call(layer, keywords)
    inputs = example.detach(), *[keywords[name].detach() for name in call.names]
    with evaluating(call), torch.no_grad():
        program = _program(call, inputs)
    with atomic_path(path) as scratch:
        if suffix == ".onnx":
            _write_onnx(program, inputs, ["u", *call.names], scratch)
        else:
            with open(scratch, "wb") as file:
                torch.export.save(program, file)


def _checked_suffix(path: str | Path) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (".pt2", ".onnx"):
        raise ValueError(f"The suffix of {path} chooses the format. End it in .pt2 or .onnx.")
    if suffix == ".onnx" and not all(map(find_spec, ("onnx", "onnxscript", "onnxruntime"))):
        raise ImportError('ONNX needs three more packages: pip install "evoxels-nn[onnx]".')
    return suffix


class _Call(nn.Module):
    """Takes the tensors among the keywords by position, which every runtime can."""

    def __init__(self, layer: nn.Module, keywords: dict[str, Any]) -> None:
        super().__init__()
        self.layer = layer
        self.names = [name for name, value in keywords.items() if isinstance(value, Tensor)]
        self._fixed = {name: value for name, value in keywords.items() if name not in self.names}
        # The program's inputs get their names from this. Torch 2.9 cannot load one without any.
        self.forward = partial(_Call._run, self)  # type: ignore[method-assign]
        inputs = [Parameter(name, Parameter.POSITIONAL_OR_KEYWORD) for name in ("u", *self.names)]
        vars(self.forward)["__signature__"] = Signature(inputs)

    def _run(self, *inputs: Tensor) -> Any:
        u, *others = inputs
        return self.layer(u, **dict(zip(self.names, others, strict=True)), **self._fixed)


def _program(call: _Call, inputs: tuple[Tensor, ...]) -> torch.export.ExportedProgram:
    expected = call(*inputs)  # with all its checks
    batch = len(inputs[0])
    free = [
        {0: torch.export.Dim.AUTO} if batch > 1 and x.shape[:1] == (batch,) else None
        for x in inputs
    ]
    try:
        with hooks.exporting():
            call(*inputs)
            program = torch.export.export(call, inputs, dynamic_shapes=tuple(free), strict=False)
    except Exception as error:
        raise RuntimeError(
            f"{type(call.layer).__name__} cannot be exported, since torch cannot follow it: "
            f"{_first_cause(error)} Code that reads values, as in `if u.max() > 1`, "
            "must be written with torch.where, and a free energy with linear layers needs a "
            "derivative method."
        ) from error
    if own := {str(n.target) for n in program.graph.nodes if "evoxels_nn." in str(n.target)}:
        raise RuntimeError(f"The layer needs {', '.join(sorted(own))}, which torch alone lacks.")
    _check_agrees(program.module()(*inputs), expected)
    return program


def _first_cause(error: BaseException) -> str:
    while error.__cause__ is not None:
        error = error.__cause__
    return f"{(str(error).strip() or repr(error)).splitlines()[0].rstrip('.')}."


def _check_agrees(found: Any, expected: Any) -> None:
    tensors = [[x] if isinstance(x, Tensor) else list(x) for x in (found, expected)]
    for result, truth in zip(*tensors, strict=True):
        gap = (result.to(truth.device) - truth).abs().max()
        if not gap <= _AGREEMENT * truth.abs().max():
            raise RuntimeError(
                f"The exported program differs from the layer by {gap:.2g} on the example, so it "
                "was not written. The layer draws random numbers, or magnifies rounding errors. "
                "Export fewer steps, or in float64."
            )


def _write_onnx(
    program: torch.export.ExportedProgram, inputs: tuple[Tensor, ...], names: list[str], path: Path
) -> None:
    import onnxruntime
    from onnxscript import optimizer

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # of torch, about its own code
            model: Any = torch.onnx.export(
                program,
                input_names=names,
                dynamo=True,
                opset_version=_OPSET,
                verbose=False,
                optimize=False,
            )
        # What does not depend on the inputs, such as a filter, is worked out once and for all.
        optimizer.optimize(model.model, input_size_limit=_FOLDED, output_size_limit=_FOLDED)
        model.save(path, external_data=False)
        session = onnxruntime.InferenceSession(str(path), providers=["CPUExecutionProvider"])
    except OSError:
        raise
    except Exception as error:
        raise RuntimeError(
            f"ONNX cannot hold this layer: {_first_cause(error)} It lacks most operations on "
            "complex numbers, as in grid.filter and an FNO, and some in float64. Export to .pt2."
        ) from error
    arrays = {name: x.cpu().numpy() for name, x in zip(names, inputs, strict=True)}
    results = session.run(None, {each.name: arrays[each.name] for each in session.get_inputs()})
    with torch.no_grad():
        _check_agrees(map(torch.from_numpy, results), program.module()(*inputs))
