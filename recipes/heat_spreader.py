"""Lays out a good conductor in a plate that heats up throughout, to cool its hottest point.

python -m recipes.heat_spreader

The plate's edges insulate, and a small patch on one of them is cooled.
"""

import time
from pathlib import Path

import torch
from torch import nn

import evoxels_nn as enn
from evoxels_nn.design import Design, Minimise, Voxels
from recipes.common import report

PLATE, METAL, SHARE = 1.0, 100.0, 0.2  # the two conductivities, and the metal's share


class HotSpot(nn.Module):
    """A smooth maximum of the steady temperature, from the metal's share of each voxel."""

    def __init__(self, side, power=16):
        super().__init__()
        cooling = torch.zeros(side, side)
        cooling[0, side * 7 // 16 : side * 9 // 16] = METAL * side**2
        heat = enn.ReactionDiffusion(
            source=lambda u, t: 1 - cooling * u, spacing=1 / side, bc="neumann"
        )
        self.steady, self.power = enn.Steady(heat, rtol=1e-4), power

    def temperature(self, metal):
        # Mixed geometrically, grey conducts poorly, and the design turns black and white.
        conductivity = PLATE * (METAL / PLATE) ** metal
        return self.steady(torch.zeros_like(metal), diffusivity=conductivity)

    def forward(self, metal):
        return self.temperature(metal).pow(self.power).flatten(1).mean(1) ** (1 / self.power)


def straight_fins(side):
    """Two to six fins on a bar along the cooled edge, with the same amount of metal."""
    place = (torch.arange(side) + 0.5) / side
    for count in range(2, 7):
        off_centre = (place * count % 1 - 0.5).abs() / count
        distance = torch.minimum(off_centre, place[:, None] / 3) + 1e-4 * place[:, None]
        ranks = distance.flatten().argsort().argsort().view(1, 1, side, side)
        yield (ranks < SHARE * side**2).float()


def main(out="runs/heat_spreader", side=64, iterations=150):
    torch.manual_seed(0)
    layer, began = HotSpot(side), time.perf_counter()
    fins = min(straight_fins(side), key=lambda layout: layer.temperature(layout).max())
    voxels = Voxels(start=fins, feature_size=3)
    result = Design(voxels, [Minimise(layer)], SHARE, iterations).run()
    metal = result.labels.float()
    figure, peaks = enn.plots.new_figure(8, 3.6), {}
    hottest = layer.temperature(fins).max().item()
    for ax, (name, layout) in zip(
        figure.subplots(1, 2), {"fins": fins, "design": metal}.items(), strict=True
    ):
        temperature = layer.temperature(layout)[0, 0]
        peaks[name] = temperature.max().item()
        image = ax.imshow(temperature, cmap="inferno", vmin=0, vmax=hottest)
        ax.contour(layout[0, 0], [0.5], colors="white", linewidths=0.8)
        ax.set(title=f"{name}: hottest {peaks[name]:.4f}", xticks=[], yticks=[])
    figure.colorbar(image, ax=figure.axes, label="temperature")
    Path(out).mkdir(parents=True, exist_ok=True)
    enn.plots.save(figure, Path(out) / "heat_spreader.png")
    figures = {"hottest point / that of the best fins": peaks["design"] / peaks["fins"]}
    figures |= {"metal": metal.mean().item(), "seconds": time.perf_counter() - began}
    return report("heat spreader", figures)


if __name__ == "__main__":
    main()
