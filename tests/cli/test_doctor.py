import pytest
import torch

from evoxels_nn.backend.compile import compilation
from evoxels_nn.backend.kernels import native, toolchain
from evoxels_nn.cli import main
from evoxels_nn.fields import samples


def report(capsys, *options):
    """The status, and the text of each finding with its remedy."""
    status = main(["doctor", *options])
    text = capsys.readouterr().out.replace("\n  remedy", " remedy:")
    return status, {line[:22].strip(): " ".join(line[22:].split()) for line in text.splitlines()}


@pytest.fixture
def _bare_machine(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    monkeypatch.delenv(samples.VARIABLE, raising=False)
    monkeypatch.setattr(toolchain, "complaints", [])
    monkeypatch.setattr(native, "library", toolchain.load)


@pytest.mark.compiles
@pytest.mark.usefixtures("fresh_policy")
def test_a_step_is_compiled_and_agrees(capsys):
    status, found = report(capsys)
    assert status == 0
    assert f"torch {torch.__version__.partition('+')[0]}" in found["packages"]
    assert float(found["compiled step, cpu"].split()[1]) < 1e-5


@pytest.mark.usefixtures("_bare_machine")
def test_all_that_is_missing_has_a_remedy_and_is_no_failure(capsys):
    status, found = report(capsys)
    assert status == 0
    for name in ("C++ compiler", "native kernels", "compiled step, cpu"):
        assert "remedy: " in found[name]
    assert "remedy: Point XDG_CACHE_HOME to" in found["cache"]
    assert found["samples"].startswith("0 of")
    assert "samples --fetch" in found["samples"]


@pytest.mark.usefixtures("_bare_machine")
@pytest.mark.parametrize(("device", "cause"), [("cuda:99", "not available"), ("mps", "float64")])
def test_a_device_that_cannot_serve_fails_after_the_rest_is_told(device, cause, capsys):
    status, found = report(capsys, "--device", device)
    assert status == 1
    assert found[device].startswith("FAILED")
    assert cause in found[device]
    assert "system" in found


@pytest.mark.usefixtures("fresh_policy")
@pytest.mark.parametrize(
    ("fault", "expected"),
    [(lambda u: 1.01 * u, "compiled=False"), (lambda u: u[99], "IndexError")],
    ids=["wrong", "crash"],
)
def test_faulty_compiled_code_fails(fault, expected, monkeypatch, capsys):
    def run_compiled(self, *arguments):
        return fault(self.function(*arguments))

    monkeypatch.setattr(compilation, "compiles_on_cpu", lambda: True)
    monkeypatch.setattr(compilation, "find_compiler", lambda: "a compiler")
    monkeypatch.setattr(compilation._Variant, "run_compiled", run_compiled)
    status, found = report(capsys)
    assert status == 1
    assert found["compiled step, cpu"].startswith("FAILED")
    assert expected in found["compiled step, cpu"]
