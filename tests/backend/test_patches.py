from contextlib import nullcontext
from pathlib import Path

import pytest
import torch

from evoxels_nn.backend.compile import inductor, patches

pytestmark = pytest.mark.versions


@pytest.fixture(autouse=True)
def _switched_on(monkeypatch):
    monkeypatch.delenv("EVOXELS_NN_PATCHES", raising=False)


@pytest.mark.parametrize(
    ("version", "last", "is_active"),
    [
        ("2.8.1", None, False),
        ("2.9.0+cpu", "2.16", True),
        ("2.16.3", "2.16", True),
        ("2.17.0a0+git12", "2.16", False),
        ("3.0.0", None, True),
    ],
)
def test_a_patch_applies_within_its_versions_if_it_works(version, last, is_active, monkeypatch):
    monkeypatch.setattr(torch, "__version__", version)
    for works in (True, False):
        patch = patches.Patch("trial", ("2.9", last), works.__bool__, lambda: nullcontext("on"))
        with patch.applied() as state:
            assert (state == "on") == (is_active and works)


def test_the_switch_turns_all_off_and_keeps_their_code_apart(monkeypatch):
    def key():
        with inductor._complete_cache_key(on_cpu=True):
            return torch.compiler.config.cache_key_tag

    patched = key()
    assert patches.DONATED_BUFFERS.is_active
    monkeypatch.setenv("EVOXELS_NN_PATCHES", "0")
    assert not patches.active_names()
    assert key() != patched
    assert torch.backends.cpu.get_cpu_capability() in key()
    monkeypatch.setenv("EVOXELS_NN_PATCHES", "off")
    with pytest.raises(ValueError, match="EVOXELS_NN_PATCHES 'off'"):
        key()


def test_the_manual_lists_each_with_its_versions():
    manual = (Path(__file__).parents[2] / "docs" / "backends.md").read_text("utf-8")
    for patch in patches.PATCHES:
        first, last = patch.versions
        assert f"| {patch.name} | {first} {f'to {last}' if last else 'and later'} |" in manual
