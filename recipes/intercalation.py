"""A discharge of the public cathode, and rate constants learned for single particles.

python -m recipes.intercalation [discharge learn]
"""

import sys

import torch

import evoxels_nn as enn
from recipes.common import report


@torch.no_grad()
def discharge(side=32, fillings=(0.25, 0.5, 0.75), dt=1.0):
    solid = enn.datasets.load("nmc_cathode").tensor(phase=1)[..., :side, :side, :side]
    pde, c, filling = enn.Intercalation(solid, 0.001, bc="neumann"), 0.01 * solid, 0.01
    figures = {"least c": 1.0, "largest c": 0.0, "error of the charge": 0.0}
    for wanted in fillings:
        steps, filling = round((wanted - filling) / (0.001 * dt)), wanted
        for c in enn.Rollout(enn.RKC(pde, dt), steps, every=1).frames(c):  # noqa: B020
            figures["least c"] = min(figures["least c"], c[solid > 0].min().item())
            figures["largest c"] = max(figures["largest c"], c.max().item())
        error = abs(c[solid > 0].double().mean().item() - wanted)
        figures["error of the charge"] = max(figures["error of the charge"], error)
        figures[f"V at {wanted}"] = pde.voltage(c).item()
    return report("discharge", figures)


def learn(true=(0.004, 0.008, 0.012, 0.02), steps=60, iterations=20):
    """From six frames and voltages with 1% noise. The frames alone give only the ratios.

    The current is high, since at a low one the slow particles stay empty, and show no rate.
    """
    x, y = torch.meshgrid(torch.arange(14.0 * len(true)), torch.arange(14.0), indexing="ij")
    particle = (x // 14).long()[None, None]
    solid = ((x % 14 - 6.5).hypot(y - 6.5) < 5).float()[None, None]
    pde = enn.Intercalation(solid, current=0.006)
    layer = enn.Rollout(enn.RKC(pde, 2.0), steps, every=steps // 6)

    def observe(rates):
        frames = layer(0.02 * solid, rate_constant=rates[particle])[0]
        return frames, pde.voltage(frames, rate_constant=rates[particle])

    random = torch.Generator().manual_seed(0)
    seen = [x + 0.01 * torch.randn(x.shape, generator=random) for x in observe(torch.tensor(true))]
    logarithms = torch.full([len(true)], 0.02).log().requires_grad_()
    optimizer = torch.optim.LBFGS([logarithms], max_iter=iterations, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        pairs = zip(observe(logarithms.exp()), seen, strict=True)
        (value := sum((ours - theirs).square().sum() for ours, theirs in pairs).log()).backward()
        return value

    optimizer.step(loss)
    errors = logarithms.detach().exp() / torch.tensor(true) - 1
    return report("relative errors", dict(zip(true, errors.tolist(), strict=True)))


if __name__ == "__main__":
    for case in sys.argv[1:] or ("discharge", "learn"):
        {"discharge": discharge, "learn": learn}[case]()
