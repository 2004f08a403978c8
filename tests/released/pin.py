"""Writes the names and files of a release into a new folder, for `test_compatibility.py`.

python -m tests.released.pin tests/released/vN
"""

import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import torch
from lightning import Trainer

import evoxels_nn as enn
from evoxels_nn.cli import main
from evoxels_nn.design import Reconstruction
from evoxels_nn.training import PropertyFit, TrajectoryData, generate
from tests.released import interface, models

QUIET = {"logger": False, "enable_checkpointing": False, "accelerator": "cpu"}


def names():
    """One entry to a line, so that two releases compare well."""
    options = {command: interface.options(command) for command in interface.COMMANDS}
    parts = []
    for part, entries in {"signatures": interface.signatures(), "options": options}.items():
        lines = [f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()]
        parts.append(f' "{part}": {{\n' + ",\n".join(lines) + "\n }")
    Path("interface.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")


def fields():
    values = np.arange(48, dtype=np.float32).reshape(2, 1, 2, 3, 4)
    grid = (2, 0.5, 0.25), (1, -2, 3), "µm"
    for suffix in ("h5", "npz", "tif", "zarr", "pvd"):
        enn.VoxelFields({"c/α": values}, *grid, (2, 3, 4), [0.5, 4]).save(f"fields.{suffix}")
    for suffix in ("vti", "vtk"):
        enn.VoxelFields({"c/α": values[0, 0]}, *grid).save(f"fields.{suffix}")


def runs():
    enn.synthetic.gaussian_field((8, 8), 0.5, 1.5).save("scan.tif")
    assert main(["simulate", "scan.tif", "--phase=1", "--steps=4", "--every=2", "--out=run"]) == 0
    config = Path("run/config.yaml")  # which names the folder that it was written in
    config.write_text(config.read_text().replace(f"{Path.cwd()}/", ""))
    options = {"trajectories": 3, "frames": 3, "every": 2, "parameters": {"diffusivity": (0.5, 2)}}
    generate("trajectories.h5", enn.IMEX(enn.CahnHilliard(), 1.0), (8, 8), **options)
    labels = models.design().run("design").labels
    kept = {"config.yaml", "frames.h5", "checkpoint.ckpt"}
    for path in [*Path("run").iterdir(), *Path("design").iterdir()]:
        if path.name not in kept:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    return {"design": labels}


def trained(name, model, data):
    trainer = Trainer(max_epochs=2, **QUIET)
    trainer.fit(model, data)
    trainer.save_checkpoint(f"{name}.ckpt")
    return model


def weights():
    layers, results = models.layers(), {}
    modules = {"layers": layers, "others": models.others(), "since_v2": models.since_v2()}
    torch.save({name: module.state_dict() for name, module in modules.items()}, "state_dicts.pt")
    results["layers"] = layers(models.STATE)
    for name in ("fit", "surrogate"):
        model = trained(name, getattr(models, name)(), TrajectoryData("trajectories.h5"))
        results[name] = model.step(models.STATE)
    fit = PropertyFit(enn.Tortuosity(), enn.networks.PropertyNet(0, ndim=2, width=2))
    data = models.structures()
    results["structure"] = enn.synthetic.gaussian_field((16, 16), 0.7, 2.0).tensor()
    results["property"] = trained("property", fit, data).surrogate(results["structure"])
    results["labels"] = next(iter(data.val_dataloader()))["value"]
    model = Reconstruction(enn.synthetic.gaussian_field((32, 32), 0.5, 1.5), 2, width=4).run()
    model.save("reconstruction.pt")
    results["reconstruction"] = torch.from_numpy(model.sample((8, 8, 8))["image"])
    return results


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()  # and so never over a release
    os.chdir(sys.argv[1])
    torch.manual_seed(0)
    names()
    fields()
    torch.save({name: x.detach() for name, x in (runs() | weights()).items()}, "results.pt")
