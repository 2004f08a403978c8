"""Runs designs, and checks each saved result by means that the design did not use.

python -m recipes.design [targets scan composite process generator]
"""

import sys
import time
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage

import evoxels_nn as enn
from evoxels_nn.cli import main
from evoxels_nn.cli.config import build, read_config
from evoxels_nn.design import Design
from recipes.common import CONFIGS, report

TARGETS = [  # the fraction, and τ on each axis
    (0.4, (1.8, 2.5, 2.5)),
    (0.3, (3.0, 3.0, 3.0)),
    (0.35, (4.0, 2.0, 3.0)),
    (0.5, (1.5, 2.0, 3.0)),
    (0.6, (1.4, 1.4, 2.2)),
]


def targets(out):
    """As TauFactor measures them, which needs the benchmark extra."""
    import taufactor

    for seed, (fraction, taus) in enumerate(TARGETS):
        folder, began = Path(out) / f"targets_{seed}", time.perf_counter()
        command = f"design --shape 48 48 48 --fraction {fraction} --seed {seed} --overwrite".split()
        main([*command, "--tortuosity", *map(str, taus), "--out", str(folder)])
        figures = {"seconds": time.perf_counter() - began}
        image = enn.VoxelFields.load(folder / "design.tif")["image"]
        for axis, tau in enumerate(taus):
            solver = taufactor.Solver(
                np.ascontiguousarray(np.moveaxis(image, axis, 0)), device="cpu"
            )
            solver.solve(verbose=False, conv_crit=1e-3)
            figures[f"error of τ{axis}"] = solver.tau.item() / tau - 1
        report(f"{fraction} {taus}", figures | {"fraction": image.mean()})


def _run(name, out, edit):
    config, began = read_config(CONFIGS / "design" / f"{name}.yaml"), time.perf_counter()
    edit(config)
    torch.manual_seed(0)
    design = Design(**build(config))
    result = design.run(progress=True)
    result.save(Path(out) / name)
    print(result)
    saved = enn.VoxelFields.load(Path(out) / name / "design.tif").tensor(phase=1)
    return design, saved, config, {"seconds": time.perf_counter() - began}


def _thin_share(phase, diameter):
    """The share of all voxels that no ball of this diameter within their own phase covers."""
    offsets = np.indices((diameter,) * 3) - (diameter - 1) / 2
    ball, mask = (
        (offsets**2).sum(0) <= diameter**2 / 4,
        np.pad(phase[0, 0] > 0, diameter, "symmetric"),
    )
    covered = ndimage.binary_opening(mask, ball) | ndimage.binary_opening(~mask, ball)
    return 1 - covered[(slice(diameter, -diameter),) * 3].mean()


def scan(out, edit=id):
    _, after, config, figures = _run("scan", out, edit)
    options = config["parametrisation"]["init_args"]
    before = enn.VoxelFields.load(options["start"], crop=options["crop"]).tensor(phase=0)
    for layer in (enn.Tortuosity(), enn.VolumeFraction(), enn.SurfaceArea()):
        figures[f"change of {type(layer).__name__}"] = (layer(after) / layer(before) - 1).item()
    for name, phase in (("before", before), ("after", after)):
        figures[f"thin share {name}"] = _thin_share(phase, options["feature_size"])
    return report("scan", figures)


def composite(out, edit=id):
    _, phase, _, figures = _run("composite", out, edit)
    low, high = torch.linalg.eigvalsh(enn.EffectiveTensor(rtol=1e-8)(1 + 9 * phase.double()))[0]
    hashin_shtrikman = 10 + 0.5 / (1 / (1 - 10) + 0.5 / (2 * 10))
    shares = {"lower / bound": low / hashin_shtrikman, "higher / bound": high / hashin_shtrikman}
    return report("composite", figures | {name: share.item() for name, share in shares.items()})


@torch.no_grad()
def _rerun_finer(design, config):
    phase = (design.parametrisation.anneal(refinement=4) > 0.5).float()
    area = enn.SurfaceArea(periodic=True)(phase).item()
    return {
        "area error at dt/4": area / config["objectives"][0]["init_args"]["target"] - 1,
        "fraction error at dt/4": phase.mean().item() / config["fraction"] - 1,
    }


def process(out, edit=id):
    design, _, config, figures = _run("process", out, edit)
    return report("process", figures | _rerun_finer(design, config))


def generator(out, edit=id, trials=100):
    design, _, config, figures = _run("generator", out, edit)
    options = config["parametrisation"]["init_args"]
    channels, *space = options["latent_shape"]
    wishes = np.random.default_rng(1).uniform(
        *np.transpose(options["network"]["init_args"]["ranges"]), (trials, 2)
    )

    def median_error(count, shape):
        samples = [
            design.sample(f, [tau], 1, shape, 1000 + i)
            for i, (f, tau) in enumerate(wishes[:count].tolist())
        ]
        taus = [enn.Tortuosity(compiled=False)(sample.float()).item() for sample in samples]
        return float(np.median(np.abs(taus / wishes[:count, 1] - 1)))

    first, second = design.sample(0.5, [2.3], count=2)
    figures["median τ error"] = median_error(trials, None)
    figures["at twice the side"] = median_error(trials // 5, [channels, *(2 * n for n in space)])
    return report(
        "generator", figures | {"differing voxels": (first != second).float().mean().item()}
    )


if __name__ == "__main__":
    cases = {case.__name__: case for case in (targets, scan, composite, process, generator)}
    for name in sys.argv[1:] or cases:
        cases[name]("runs/design")
