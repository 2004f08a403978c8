"""Building the native kernels, with a one-line source in place of the real ones."""

import sys
import warnings

import pytest

from evoxels_nn.backend.kernels import native, toolchain

COMPILER = toolchain.find_compiler()
pytestmark = pytest.mark.skipif(
    COMPILER is None or sys.platform == "win32", reason="needs g++ and sh"
)


@pytest.fixture(autouse=True)
def _small_and_uncached(tmp_path, monkeypatch):
    source = tmp_path / "answer.cpp"
    source.write_text('extern "C" int answer() { return 42; }')
    monkeypatch.setattr(toolchain, "SOURCES", [source])
    monkeypatch.setattr(toolchain, "complaints", [])
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture
def compiler_that(tmp_path, monkeypatch):
    def make(behaviour):
        script = tmp_path / "compiler"
        script.write_text(f'#!/bin/sh\n{behaviour}\nexec {COMPILER} "$@"\n')
        script.chmod(0o755)
        monkeypatch.setenv("CXX", str(script))

    return make


@pytest.mark.filterwarnings("error")
def test_a_compiler_without_openmp_builds_a_serial_library_once(compiler_that):
    compiler_that('case "$*" in *-fopenmp*) exit 1;; esac')
    assert toolchain.load().answer() == 42
    compiler_that("exit 1")
    assert toolchain.load().answer() == 42


def test_a_failed_build_warns_once_with_the_compilers_reason(compiler_that):
    compiler_that("echo 'error: no such standard' >&2; exit 1")
    library = native.cache(native.library.__wrapped__)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert [library(), library()] == [None, None]
    (warning,) = caught
    assert "no such standard" in str(warning.message)
    assert "CXX" in str(warning.message)


@pytest.mark.parametrize("kept", [0, 100, 2000])
def test_a_cached_library_that_is_cut_short_is_built_again(tmp_path, monkeypatch, kept):
    toolchain.load()
    (built,) = (tmp_path / "cache").rglob("*.so")
    damaged = tmp_path / "other" / "evoxels_nn" / built.name
    damaged.parent.mkdir(parents=True)
    damaged.write_bytes(built.read_bytes()[:kept])
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "other"))
    assert toolchain.load().answer() == 42
    assert built.stat().st_size in [path.stat().st_size for path in damaged.parent.iterdir()]


@pytest.mark.filterwarnings("error")
def test_a_cache_that_cannot_be_written_costs_only_the_build(tmp_path):
    (tmp_path / "cache").write_text("a file, where a folder should be")
    assert toolchain.load().answer() == 42


def test_a_mac_links_no_second_openmp_and_does_without_if_torchs_is_not_found(
    compiler_that, tmp_path, monkeypatch
):
    compiler_that(f'echo "$*" >> {tmp_path}/calls; case "$*" in *dynamic_lookup*) exit 1;; esac')
    monkeypatch.setattr(toolchain.platform, "system", lambda: "Darwin")
    assert toolchain.load().answer() == 42
    threaded, *_, serial = (tmp_path / "calls").read_text().splitlines()
    assert "-Xpreprocessor -fopenmp -undefined dynamic_lookup" in threaded
    assert "openmp" not in serial.partition(" -shared")[0]


def test_windows_hears_once_that_the_portable_path_runs(monkeypatch):
    monkeypatch.setattr(toolchain.platform, "system", lambda: "Windows")
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert toolchain.load() is None
        toolchain.warn_of_missing_compiler()
    (warning,) = caught
    assert "on Windows, so solvers take the portable path" in str(warning.message)
