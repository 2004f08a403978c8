"""Builds volumes from five sections per axis of a scan, and measures them against the whole scan.

python -m recipes.reconstruction [cathode electrode stretched steering large]

Every seed trains a model of its own. Models are kept, and the later cases use the cathode's.
"""

import sys
import time
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
import torch

import evoxels_nn as enn
from evoxels_nn.design import Design, Match, Realistic, Reconstruction
from evoxels_nn.design.reconstruction.comparison import Comparison
from recipes.benchmarks.memory import in_fresh_process, peak_of
from recipes.common import report

SEEDS, SIDE, LARGE, STEPS, ITERATIONS = (0, 1, 2), 64, 256, 2500, 60
SCANS = {
    "cathode": "sample:nmc_cathode",
    "electrode": "sample:electrode",
    "stretched": "sample:nmc_cathode",
}


def scan_of(name):
    image = enn.VoxelFields.load(SCANS[name])["image"]
    return image.repeat(2, 0) if name == "stretched" else image


def sections_of(scan):
    return [
        np.moveaxis(scan, a, 0)[np.arange(1, 10, 2) * n // 10] for a, n in enumerate(scan.shape)
    ]


def model_of(name, seed, out):
    if not (path := Path(out) / name / f"model_{seed}.pt").exists():
        began = time.perf_counter()
        Reconstruction(sections_of(scan_of(name)), STEPS, seed=seed).run().save(path)
        report(f"{name} {seed}", {"seconds to train": time.perf_counter() - began})
    return Reconstruction.load(path)


def _shape_of(image):
    """Fractions and mean chords, of a volume or along the last two axes of sections."""
    found = {}
    for label in np.unique(image):
        phase = torch.from_numpy(image == label).float()[None, None]
        found[f"fraction {label}"] = phase.mean().item()
        found |= {f"chord {label}/{a}": enn.ChordLengths(a)(phase).item() for a in range(3)}
    return found


def measures(image):
    """The lowest label is the pores."""
    labels = np.unique(image)
    phases = torch.from_numpy(image == labels[:, None, None, None]).float()[None]
    pores, areas = phases[:, :1], enn.InterfacialArea()(phases)[0]
    found = {f"τ{axis}": enn.Tortuosity(axis)(pores).item() for axis in range(3)}
    found["anisotropy"] = 2 * found["τ0"] / (found["τ1"] + found["τ2"])
    found["area"] = enn.SurfaceArea()(pores).item()
    for a, b in combinations(range(len(labels)), 2):
        found[f"area {labels[a]}-{labels[b]}"] = areas[a, b].item()
    return found | _shape_of(image)


def _relative(each, reference):
    return {
        key: np.mean([own[key] for own in each]) / value - 1 for key, value in reference.items()
    }


def _most_alike(volume, stack):
    """The highest correlation of a plane of the volume with any part of a section."""
    plane, pores = (torch.from_numpy(x == stack.min()).float() for x in (volume[::8], stack))
    plane, pores = ((x - x.mean()) / x.std() for x in (plane, pores))
    size = pores.shape[1:]
    product = torch.fft.rfft2(pores)[:, None] * torch.fft.rfft2(plane, size).conj()
    return torch.fft.irfft2(product, size).max().item() / plane[0].numel()


def against_scan(name, out):
    scan, volumes = scan_of(name), []
    for seed in SEEDS:
        model = model_of(name, seed, out)
        volumes.append((volume := model.sample([SIDE] * 3, seed))["image"])
        picture = Comparison(model.sections, volume).figure()
        enn.plots.save(picture, Path(out) / name / f"comparison_{seed}.png")
    whole, given = measures(scan), {}
    for index, label in enumerate(model.sections.labels):
        given[f"fraction {label}"] = model.sections.fractions()[index].item()
        given |= {f"chord {label}/{a}": model.sections.chord(index, a) for a in range(3)}
    report(f"{name}, sections against scan", _relative([given], {k: whole[k] for k in given}))
    each = list(map(measures, volumes))
    report(f"{name}, volumes against sections", _relative(each, given))
    likeness = max(_most_alike(volume, sections_of(scan)[0]) for volume in volumes)
    differing = (volumes[0] != volumes[-1]).mean()
    report(name, {"highest correlation with a section": likeness, "differing voxels": differing})
    return report(f"{name}, volumes against scan", _relative(each, whole))


def _taufactor(pores):
    import taufactor

    solver = taufactor.Solver(np.ascontiguousarray(pores, np.uint8), device="cpu")
    solver.solve(verbose=False, conv_crit=1e-3)
    return solver.tau.item()


def _young(solid):
    return enn.ElasticConstant()(torch.from_numpy(solid).float()[None, None]).item()


def steering(out):
    """Along axis 0. τ is checked by TauFactor, which needs the benchmark extra."""
    worst = 0
    for layer, label, check, factor in [
        (enn.Tortuosity(), 0, _taufactor, 1.2),
        (enn.Tortuosity(), 0, _taufactor, 0.9),
        (enn.ElasticConstant(), 1, _young, 1.2),
        (enn.ElasticConstant(), 1, _young, 0.9),
    ]:
        name, each, errors, began = (
            f"{type(layer).__name__} × {factor}",
            [],
            [],
            time.perf_counter(),
        )
        for seed in SEEDS:
            start = (model := model_of("cathode", seed, out)).sample([SIDE] * 3, seed)
            target = factor * layer(start.tensor(phase=label)).item()
            objective = Match(layer, target, values=[1 - label, label])
            result = Design(
                Realistic(model, start=start, seed=seed), [objective], None, ITERATIONS
            ).run()
            each.append(measures(image := result.labels[0, 0].numpy()))
            errors.append(abs(check(image == label) / target - 1))
        picture = Comparison(model.sections, enn.VoxelFields(image)).figure()
        enn.plots.save(picture, Path(out) / "cathode" / f"{name}.png")
        changes = _relative(each, measures(scan_of("cathode")))
        figures = {
            "worst error": max(errors),
            "seconds each": (time.perf_counter() - began) / len(SEEDS),
        }
        figures |= {key: x for key, x in changes.items() if key.startswith(("area", "chord"))}
        worst = max(worst, report(name, figures)["worst error"])
    return worst


def _cost(path, side):
    import resource

    model, found = Reconstruction.load(path), []
    model.sample([8] * 3)
    seconds, _ = peak_of(lambda: found.append(model.sample([side] * 3)), "cpu")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return seconds, peak, measures(found[0]["image"][:128, :128, :128])["area"]


def large(out):
    model_of("electrode", SEEDS[0], out)
    cost = partial(in_fresh_process, _cost, Path(out) / "electrode" / f"model_{SEEDS[0]}.pt")
    (short, _, _), (long, peak, area) = cost(SIDE), cost(LARGE)
    ratio = long / short * (SIDE / LARGE) ** 3
    return report(
        "large",
        {
            "seconds": long,
            "small one": short,
            "time per voxel, relative": ratio,
            "GB": peak,
            "area": area,
        },
    )


if __name__ == "__main__":
    cases = {name: partial(against_scan, name) for name in SCANS}
    cases |= {"steering": steering, "large": large}
    for case in sys.argv[1:] or cases:
        cases[case]("runs/reconstruction")
