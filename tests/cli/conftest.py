import pytest

import evoxels_nn as enn
from evoxels_nn.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command line in a folder with scan.tif, checks its status, and returns its output."""
    monkeypatch.chdir(tmp_path)
    scan = enn.synthetic.gaussian_field((10, 12, 14), 0.6, 1.5)["image"]
    enn.VoxelFields(scan, 0.5, unit="um").save("scan.tif")

    def run_command(line, status=0):
        try:
            actual = main(line.split())
        except SystemExit as stop:
            actual = stop.code
        output = "".join(capsys.readouterr())
        assert actual == status, output
        return output

    return run_command
