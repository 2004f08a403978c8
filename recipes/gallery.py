"""Draws the pictures of the docs, in a few minutes.

python -m recipes.gallery [NAME ...]
"""

import shutil
import sys
import tempfile
from pathlib import Path

import torch

import evoxels_nn as enn
from evoxels_nn.cli import main
from evoxels_nn.design import Design, Match, Voxels
from recipes import gray_scott, own_equations

IMAGES = Path(__file__).parents[1] / "docs" / "images"
SCALE = 1.0  # of all sides and step counts; the tests lower it
PHASES = {0: "solid", 1: "pore"}


def scaled(count):
    return max(round(SCALE * count), 1)


def row(panels):
    """A figure with one panel for each title and `draw(ax=)`."""
    figure = enn.plots.new_figure(3.9 * len(panels), 3.3)
    for ax, (title, draw) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        draw(ax=ax)
        ax.set_title(title)
    return figure


def section(field, **options):
    return lambda ax: enn.plots.section(field, ax=ax, **options)


def volume(field, **options):
    return lambda ax: enn.plots.volume(field, ax=ax, **options)


def relative(vectors, solid=None):
    """A section of their length, over its mean where it is not 0."""
    length = vectors.norm(dim=1, keepdim=True)
    length = length / length[length > 0].mean()
    return section(length, axis=1, limits=(0, 2.5), label="÷ its mean", solid=solid)


def overview():
    pores = enn.synthetic.gaussian_field((scaled(64),) * 3, 0.5, 2.0).tensor()
    anneal = enn.Rollout(enn.IMEX(enn.CahnHilliard(bc="neumann"), 1.0), scaled(150), startup=6)
    annealed = (anneal(pores) > 0.5).float()
    solution = enn.Tortuosity(axis=0).solve(annealed)
    flux = relative(solution.flux, solid=1 - annealed)
    panels = {
        "a structure": volume(pores.int(), names=PHASES, hide=1),
        "annealed": volume(annealed.int(), names=PHASES, hide=1),
        f"flux through it: τ = {(annealed.mean() / solution.effective).item():.2f}": flux,
    }
    return row(panels)


def separation():
    u, panels, done = enn.synthetic.noise((scaled(192),) * 2).tensor(), {}, 0
    for time in map(scaled, (60, 600, 6000)):
        u, done = enn.Rollout(enn.IMEX(enn.CahnHilliard(), 1.0), time - done)(u), time
        panels[f"t = {time}"] = section(u, limits=(0, 1), label="phase field φ")
    return row(panels)


def properties():
    pores = enn.synthetic.gaussian_field((scaled(96),) * 3, 0.5, 5.0).tensor()
    stress = enn.EffectiveStiffness().solve(1 - pores).stress_under(0)
    panels = {
        "diffusive flux": relative(enn.Tortuosity(axis=0).solve(pores).flux, 1 - pores),
        "flow speed": relative(enn.Permeability(axis=0).solve(pores).velocity, 1 - pores),
        "stress in the solid": relative(stress),
    }
    return row(panels)


def grains():
    pde, steps = enn.GrainGrowth(), scaled(150)
    first = enn.synthetic.voronoi((scaled(256),) * 2, scaled(scaled(250))).tensor()
    later = enn.Rollout(enn.RKC(pde, 1.0), 2 * steps, steps, startup=3).frames(
        pde.from_labels(first)
    )
    panels = {}
    for index, ids in enumerate([first, *map(pde.to_labels, later)]):
        title = f"t = {index * steps}: {len(ids.unique())} grains"
        panels[title] = section(ids * 0.618 % 1, limits=(0, 1), label="a shade for each grain")
    return row(panels)


def patterns():
    spots = gray_scott.grow(scaled(192), scaled(6000))[:, 1:]
    mixture = own_equations.ternary(scaled(128), scaled(1500))[1]
    crystal = own_equations.dendrite(scaled(200), scaled(2500))[1]
    panels = {
        "Gray–Scott": section(spots, label="species b"),
        "a ternary mixture": section(mixture, label="species"),
        "a dendrite": section(crystal, label="solid fraction"),
    }
    return row(panels)


def design():
    panels = {}
    for along, across in ((1.8, 1.8), (1.3, 3.0), (3.0, 1.3)):
        wishes = [Match(enn.Tortuosity(0), along), Match(enn.Tortuosity(1), across)]
        labels = (
            Design(Voxels((scaled(128),) * 2, feature_size=8), wishes, 0.6, scaled(200))
            .run()
            .labels
        )
        found = [enn.Tortuosity(axis)(labels.float()).item() for axis in (0, 1)]
        panels["τ = {:.2f} down, {:.2f} across".format(*found)] = section(labels, names=PHASES)
    return row(panels)


def demo(folder):
    with tempfile.TemporaryDirectory() as out:
        main(["demo", f"--out={out}"])
        shutil.copy(Path(out, "demo.png"), folder)


FIGURES = {f.__name__: f for f in (overview, separation, properties, grains, patterns, design)}


def draw(name, folder=IMAGES):
    torch.manual_seed(0)
    if name == "demo":
        return demo(folder)
    return enn.plots.save(FIGURES[name](), Path(folder, f"{name}.png"), dpi=100)


if __name__ == "__main__":
    for name in sys.argv[1:] or [*FIGURES, "demo"]:
        draw(name)
