"""Samples, downloaded from a server on this machine."""

import hashlib
import io
import socket
import sys
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pytest
import torch

import evoxels_nn as enn
from evoxels_nn.cli import main
from evoxels_nn.datasets import load
from evoxels_nn.design import Reconstruction, Resemble, Voxels
from evoxels_nn.fields import samples
from evoxels_nn.training import CoefficientFit, TrajectoryData

DOWNLOAD = samples._download  # which conftest.py takes away from all other tests
IMAGE = enn.synthetic.gaussian_field((32, 32), 0.7, 1.0)["image"]


class Host(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.asked.append(self.path)
        self.send_response(server.status)
        self.send_header("Content-Length", str(len(server.body) + server.withheld))
        self.end_headers()
        self.wfile.write(server.body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves IMAGE as the sandstone, to a machine with an empty cache."""
    np.save(file := io.BytesIO(), IMAGE)
    digest = hashlib.sha256(file.getvalue()).hexdigest()
    sandstone = replace(samples.SAMPLES["sandstone"], sha256=digest)
    with HTTPServer(("127.0.0.1", 0), Host) as server:
        vars(server).update(body=file.getvalue(), status=200, withheld=0, asked=[])
        monkeypatch.setitem(samples.SAMPLES, "sandstone", sandstone)
        monkeypatch.setattr(samples, "HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(samples, "_download", DOWNLOAD)
        monkeypatch.setattr(samples, "cache_folder", lambda: tmp_path / "cache")
        monkeypatch.delenv("EVOXELS_NN_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.chdir(tmp_path)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def files_in(folder):
    return sorted(path.as_posix() for path in Path(folder).rglob("*") if path.is_file())


def test_a_sample_is_downloaded_once_from_its_pinned_commit(server):
    for fields in (load("sandstone"), enn.VoxelFields.load("sample:sandstone")):
        np.testing.assert_array_equal(fields["image"], IMAGE)
    commit = "08b51b7c3be4dd9336d0b45c542fe8a18904a00e"
    path = "example_microstructures/sandstone_resized.npy"
    assert server.asked == [f"/NEFM-TUDresden/MCRpy/{commit}/{path}"]
    assert files_in(".") == ["cache/samples/sandstone.npy"]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"withheld": 100}, "cut off"),
        ({"body": b"<html>Please log in</html>"}, "wrong checksum"),
        ({"status": 404}, "answered 404"),
    ],
)
def test_a_failed_download_leaves_nothing_and_says_which_file_to_put_where(server, fault, cause):
    whole = server.body
    vars(server).update(fault)
    with pytest.raises(OSError, match=cause) as caught:
        enn.datasets.load("sandstone")
    assert not files_in(".")
    assert samples.SAMPLES["sandstone"].url in str(caught.value)
    place = str(caught.value).partition("save it as ")[2].partition(". EVOXELS_NN_DATA")[0]
    Path(place).write_bytes(whole)
    np.testing.assert_array_equal(enn.datasets.load("sandstone")["image"], IMAGE)


def test_without_a_network_a_command_says_the_same_in_one_line(server, monkeypatch, capsys):
    with socket.socket() as deaf:  # it holds a port, and does not listen
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setattr(samples, "HOST", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        assert main(["info", "sample:sandstone"]) == 2
    line = capsys.readouterr().err.splitlines()[-1]
    assert "there is no connection" in line
    assert f"save it as {Path('cache/samples/sandstone.npy').absolute()}" in line


def test_a_damaged_file_is_replaced_in_the_cache_and_kept_in_a_users_folder(server, monkeypatch):
    cached = samples.located("sample:sandstone")
    cached.write_bytes(server.body[:-1])
    np.testing.assert_array_equal(enn.datasets.load("sandstone")["image"], IMAGE)
    monkeypatch.setenv("EVOXELS_NN_DATA", str(Path.cwd()))
    Path("sandstone.npy").write_text("my own")
    with pytest.raises(ValueError, match="checksum differs"):
        enn.datasets.load("sandstone")
    assert Path("sandstone.npy").read_text() == "my own"


def test_downloads_go_to_the_users_folder_unless_it_is_read_only(server, monkeypatch):
    monkeypatch.setenv("EVOXELS_NN_DATA", "mine")
    assert main(["samples", "sandstone", "--fetch"]) == 0
    assert files_in(".") == ["mine/sandstone.npy"]
    monkeypatch.setattr("os.access", lambda *_: False)  # root may write anywhere
    assert samples.located("sample:sandstone") == Path("mine/sandstone.npy")
    monkeypatch.setenv("EVOXELS_NN_DATA", "theirs")
    enn.datasets.load("sandstone")
    assert files_in(".") == ["cache/samples/sandstone.npy", "mine/sandstone.npy"]


def test_listing_gives_the_credits_and_downloads_nothing(server, capsys):
    assert main(["samples"]) == 0
    text = capsys.readouterr().out
    assert text.count("not fetched yet") == 6
    assert "doi:10.1038/s41598-018-31571-7" in text
    assert "CC BY 4.0" in text
    assert not server.asked


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'nmc_cathode'"):
        enn.VoxelFields.load("sample:nmc-cathod")


@pytest.mark.skipif(sys.platform == "win32", reason="A name cannot hold a colon")
def test_a_users_file_with_the_prefix_is_still_read(server):
    enn.VoxelFields(IMAGE[:4]).save("sample:1.tif")
    assert enn.VoxelFields.load("sample:1.tif").shape == (4, 32)


@pytest.mark.parametrize(
    "line",
    [
        "info sample:sandstone --crop 0:8 0:8",
        "measure --phase 1 sample:sandstone --mask sample:sandstone --with sizes",
        "simulate --phase 1 sample:sandstone --steps 1 --out run",
    ],
)
@pytest.mark.filterwarnings("ignore::evoxels_nn.AccuracyWarning")  # of so small an image
def test_commands_take_a_sample_for_a_path(server, line):
    assert main(line.split()) == 0
    assert len(server.asked) == 1


def test_python_takes_a_sample_for_a_path(server):
    name, step = "sample:sandstone", enn.IMEX(enn.ReactionDiffusion(), 1.0)
    expected = enn.VoxelFields(IMAGE).tensor()
    assert Voxels(start=name, phase=1).own_fractions() == pytest.approx([IMAGE.mean()])
    assert CoefficientFit(step, ["diffusivity"], start=name).experiment.start.equal(expected)
    assert Resemble(name, phase=1).target.equal(Resemble(expected).target)
    assert Reconstruction(name).sections.labels == [0, 1]
    data = TrajectoryData(torch.rand(1, 2, 1, 32, 32), image=name, mask=name)
    data.setup("fit")
    assert data.train[0]["image"].equal(expected[0])
    rows = TrajectoryData(name, axes="TX")
    rows.setup("fit")
    assert rows.train[0]["frames"][:, 0].equal(expected[0, 0, :2])


def test_no_result_replaces_the_sample_that_it_came_from(server, capsys):
    path = samples.located("sample:sandstone")
    assert main(["measure", "sample:sandstone", "--phase=1", f"--csv={path}", "--overwrite"]) == 2
    assert "would replace the input" in capsys.readouterr().err
    assert path.read_bytes() == server.body
