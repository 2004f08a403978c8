"""Compiled code that a later process takes from the disk, and all that must keep it from that."""

import json
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from torch import nn

import evoxels_nn as enn
from evoxels_nn.backend.compile import compilation, costs, patches, stored
from evoxels_nn.backend.compile.transcript import transcribe
from tests.helpers import noise

pytestmark = pytest.mark.skipif(not patches.STORED_KERNELS.is_active, reason="nothing is stored")
X = torch.linspace(0, 1, 6).view(2, 3)


def digest(function, x=X):
    transcript = transcribe(function, (x,))
    return transcript and transcript.digest


def test_a_transcript_tells_computations_apart_but_not_values():
    functions = [
        lambda x: 2 * x,
        lambda x: 2.0000001 * x,
        lambda x: 2 + x,
        lambda x: 2 * x.mT,
        lambda x: 2 * x[1:],
        lambda x: 2 * x[:1],
        lambda x: x * x,
        lambda x: x * X.clone(),
        lambda x: (x.sin() - x.cos(), x)[0],
        lambda x: (x.sin() - x.cos(), x)[1],
        lambda x: x.clamp(min=0),
        lambda x: x.clamp(max=0),
        lambda x: x * torch.tensor([1.0, 2.0, 3.0]),
        lambda x: x * torch.tensor([1.0, 2.0, 4.0]),
    ]
    layouts = [X.double(), X[:1], X.mT.contiguous().mT]
    found = [*map(digest, functions), *[digest(functions[0], x) for x in layouts]]
    assert len(set(found) - {None}) == len(found)
    assert digest(functions[0], X + 1) == found[0]


def test_a_call_that_does_more_than_compute_has_no_transcript_and_leaves_no_trace():
    norm, count, random = nn.BatchNorm1d(3), 0, torch.get_rng_state()

    class Holder:
        def __init__(self, law):
            self.law = law

    def counting(x):
        nonlocal count
        count += 1
        return x * count

    laws = [norm, counting, torch.rand_like, lambda x: x * x.max().item(), lambda x: x.mul_(1)]
    for law in laws:
        assert transcribe(lambda holder, x: holder.law(x), (Holder(law), X.clone())) is None
    assert (count, norm.running_mean.abs().sum()) == (0, 0)
    assert torch.equal(torch.get_rng_state(), random)


@pytest.mark.compiles
class TestLaterProcesses:
    """A new process is one without variants. `compilations` counts what it still has to do."""

    @pytest.fixture(autouse=True)
    def _own_shelves(self, monkeypatch, tmp_path):
        self.compilations, self.folder, inductor = [], tmp_path, compilation.inductor

        def counted(graph, inputs):
            self.compilations.append(graph)
            return inductor(graph, inputs)

        monkeypatch.setattr(stored, "MOST_VALUES", 2**20)
        monkeypatch.setattr(costs, "inductors_cache", lambda: tmp_path)
        monkeypatch.setattr(costs, "prefers_stored", lambda *_: True)
        monkeypatch.setattr(compilation, "inductor", counted)
        monkeypatch.setattr(compilation, "_variants", {})

    def compiles(self, pde, **coefficients):
        """Whether a new process has to. In any case it gets the eager result."""
        from torch._inductor.codecache import PyCodeCache

        PyCodeCache.cache_clear()
        compilation._variants.clear()
        self.compilations.clear()
        u = noise(1, 1, 6, 16, amplitude=0.3)
        layers = [enn.Rollout(enn.IMEX(pde, 0.1, mode), 5) for mode in (True, False)]
        torch.testing.assert_close(*[layer(u, **coefficients) for layer in layers])
        return bool(self.compilations)

    def test_whatever_changes_the_computation_is_compiled_anew(self, monkeypatch):
        settings = {"rate": 2.0, "function": torch.sin}
        pde = enn.ReactionDiffusion(source=lambda u: settings["rate"] * settings["function"](u))
        assert [self.compiles(pde), self.compiles(pde, diffusivity=0.3)] == [True, False]
        for change in ({"rate": 2.001}, {"function": torch.cos}):
            settings.update(change)
            assert [self.compiles(pde), self.compiles(pde)] == [True, False]
        with monkeypatch.context() as patch:
            patch.setattr(torch.version, "git_version", "another build")
            assert self.compiles(pde)
        learned = torch.tensor(0.3, requires_grad=True)
        assert self.compiles(pde, diffusivity=learned)

    def test_code_that_differs_only_in_the_compiler_is_not_taken_for_the_eager_one(self):
        settings = {"compiled": 50.0}

        def source(u):
            return u * (settings["compiled"] if torch.compiler.is_compiling() else 1.0)

        with pytest.raises(AssertionError, match="not close"):
            self.compiles(enn.ReactionDiffusion(source=source))
        settings["compiled"] = 1.0
        assert self.compiles(enn.ReactionDiffusion(source=source))

    def test_auto_takes_stored_code_for_a_short_job_but_does_not_compile_for_it(self, monkeypatch):
        self.compiles(pde := enn.AllenCahn())
        monkeypatch.setattr(costs, "_loaded", False)
        for processor, calls in (("same", 2), ("other", 1)):
            compilation._variants.clear()
            self.compilations.clear()
            if processor == "other":
                monkeypatch.setattr(stored, "_processor", lambda: ["another"])
            enn.Rollout(enn.IMEX(pde, 0.1), 1000)(noise(1, 1, 6, 16))
            (variant,) = compilation._variants.values()
            assert (variant.stored_calls, self.compilations) == (calls, [])


JOB = """
import json, sys, torch
torch.__version__ = type(torch.__version__)(torch.__version__ + sys.argv[1])
import evoxels_nn as enn
from evoxels_nn.backend.compile import costs
costs.inductors_cache = lambda: __import__("pathlib").Path("shelves").absolute()
u = enn.synthetic.noise((6, 16), amplitude=0.3).tensor()
compiled, eager = (enn.Rollout(enn.IMEX(enn.AllenCahn(), 0.1, c), 5)(u) for c in (True, False))
torch.testing.assert_close(compiled, eager)
print(json.dumps(["torch._dynamo" in sys.modules, compiled.double().sum().item()]))
"""


def _job(folder, version=""):
    """Whether a process imports the compiler, and its result."""
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(folder)}}
    return json.loads(subprocess.check_output([sys.executable, "-c", JOB, version], **options))


@pytest.mark.slow
def test_a_real_process_needs_no_compiler_unless_something_has_changed(tmp_path):
    shutil.copytree(Path(enn.__file__).parent, tmp_path / "evoxels_nn")
    job = partial(_job, tmp_path)
    (_, result), later = job(), job()
    assert later == [False, result]
    for pattern in ("*.so", "?" * 64):  # the kernels, and the entry
        for path in tmp_path.glob(f"shelves/*/*.stored/{pattern}"):
            content = path.read_bytes()
            path.write_bytes(content[:-200] + bytes(200))
        assert [job(), job()] == [[True, result], [False, result]]
    assert job("1") == [True, result]
    source = tmp_path / "evoxels_nn" / "equations" / "phase_field.py"
    source.write_text(source.read_text().replace("18 / c.epsilon * phi", "19 / c.epsilon * phi"))
    has_compiled, changed = job()
    assert has_compiled
    assert changed != result
