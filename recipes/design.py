"""Runs designs, and checks each saved result by means that the design did not use.

python -m recipes.design [targets scan composite process generator bulk auxetic three_targets front]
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
from evoxels_nn.design import Bound, Design, Maximise, Voxels
from recipes.common import CONFIGS, report

CATHODE = "sample:nmc_cathode"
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


def bulk(out, edit=id):
    _, solid, _, figures = _run("bulk", out, edit)
    shear, own = 1 / 2.6, 1 / 1.04  # of the solid, in plane strain
    hashin_shtrikman = 0.5 * own * shear / (0.5 * own + shear)
    found = enn.EffectiveStiffness(sides="periodic", rtol=1e-8).solve(solid.double()).bulk.item()
    return report("bulk", figures | {"bulk / bound": found / hashin_shtrikman})


def auxetic(out, edit=id):
    """Checked as a periodic cell of four mirror images, with every voxel cut in four."""
    _, solid, _, figures = _run("auxetic", out, edit)
    for dim in (2, 3):
        solid = torch.cat([solid, solid.flip(dim)], dim).repeat_interleave(2, dim)
    ratios = enn.EffectiveStiffness(sides="periodic").solve(solid.double()).poisson[0]
    return report("auxetic", figures | {"ν01": ratios[0, 1].item(), "ν10": ratios[1, 0].item()})


def three_targets(out, extra=()):
    path, folder, began = CONFIGS / "design/filter.yaml", Path(out) / "filter", time.perf_counter()
    main(["design", "--config", str(path), "--out", str(folder), "--overwrite", *extra])
    figures, wanted = {"seconds": time.perf_counter() - began}, read_config(folder / "config.yaml")
    pores = enn.VoxelFields.load(folder / "design.tif").tensor(phase=1).double()
    found = {
        "tortuosity": torch.cat([enn.Tortuosity(a, rtol=1e-6)(pores) for a in range(3)]),
        "permeability": torch.cat([enn.Permeability(a, rtol=1e-6)(pores) for a in range(3)]),
        "young": enn.EffectiveStiffness(rtol=1e-6).solve(1 - pores).young[0],
    }
    for name, values in found.items():
        figures[f"error of {name}"] = (values / wanted[name][0] - 1).abs().max().item()
    return report("three targets", figures)


def _worst(pores):
    """The largest τ and the least Young's modulus over the axes."""
    tau = max(enn.Tortuosity(axis)(pores).item() for axis in range(3))
    return tau, enn.ElasticConstant("young", None)(1 - pores).min().item()


def front(out, scan=CATHODE, side=24, limits=(1.35, 1.4, 1.5, 1.7, 2.0, 2.6), iterations=80):
    """The stiffest solid for each limit on τ, at the scan's porosity.

    Every axis counts, since along one alone straight columns would be the best for both.
    """
    pores, points, start = enn.VoxelFields.load(scan).tensor(phase=0), [], {"shape": [side] * 3}
    for limit in limits:
        stiff = Maximise(enn.ElasticConstant("young", None), values=[1, 0])
        objectives = [stiff, *(Bound(enn.Tortuosity(axis), high=limit) for axis in range(3))]
        voxels = Voxels(**start, feature_size=side / 3)
        result = Design(voxels, objectives, pores.mean().item(), iterations, 0.1).run(progress=True)
        result.save(Path(out) / "front" / f"tau_{limit}")
        points.append(_worst(result.labels.float()))
        start = {"start": result.labels.float()}
    own, figure = _worst(pores), enn.plots.new_figure(5.2, 4)
    ax = figure.subplots()
    ax.plot(*zip(*sorted(points), strict=True), "o-", label="designs")
    ax.plot(*own, "*", markersize=14, label=Path(scan).name)
    ax.set(xlabel="largest τ of the pores", ylabel="least Young's modulus / the solid's")
    ax.set(ylim=(0, None), title=f"porosity {pores.mean():.3f}")
    ax.legend(frameon=False)
    enn.plots.save(figure, Path(out) / "front" / "front.png")
    figures = {f"E at τ {tau:.3f}": young for tau, young in points}
    return report("front", figures | {"the scan's τ": own[0], "the scan's E": own[1]})


if __name__ == "__main__":
    cases = {case.__name__: case for case in (targets, scan, composite, process, generator)}
    cases |= {case.__name__: case for case in (bulk, auxetic, three_targets, front)}
    for name in sys.argv[1:] or cases:
        cases[name]("runs/design")
