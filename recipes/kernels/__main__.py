"""Counts the Triton kernels of a step at 128³ and builds them for sm_80, with no GPU."""

import argparse
import json

import torch

import evoxels_nn as enn
from recipes.kernels import emulation

EQUATIONS = {
    "CahnHilliard": lambda u: enn.CahnHilliard(),
    "CahnHilliard-walls": lambda u: enn.CahnHilliard(bc="neumann"),
    "AllenCahn": lambda u: enn.AllenCahn(),
    "AllenCahn-no-curvature": lambda u: enn.AllenCahn(curvature=0.0, bc="neumann"),
    "ReactionDiffusion": lambda u: enn.ReactionDiffusion(),
    "GrayScott": lambda u: enn.GrayScott(),
    "SmoothedBoundary": lambda u: enn.SmoothedBoundary(u),
    "MultiPhaseField": lambda u: enn.MultiPhaseField(4),
}


def summary():
    """Of the launches since the last summary."""
    builds = [kernel.build() for kernel in set(emulation.launched)]
    worst = {key: max(build[key] for build in builds) for key in ("registers", "spilled bytes")}
    count = len(emulation.launched)
    emulation.launched.clear()
    return {"kernels": count, **worst}


def step_census(name, side):
    field = torch.rand(1, 1, side, side, side)
    pde = EQUATIONS[name](field)
    step, u = enn.IMEX(pde, 0.1, compiled=True), field.repeat(1, pde.channels, 1, 1, 1)
    result = step(u.requires_grad_())
    forward = summary()
    result.backward(torch.ones_like(u))
    return {"forward": forward, "backward": summary()}


def transport_census(side):
    field = (0.01 + torch.rand(1, 1, side, side, side)).requires_grad_()
    layer = enn.EffectiveDiffusivity(compiled=True)
    solution = layer.solve(field)
    # Only the kernels of an iteration run that often.
    often = int(solution.iterations)
    emulation.launched[:] = {k for k in emulation.launched if emulation.launched.count(k) >= often}
    forward = summary()
    solution.effective.backward()
    return {"iterations": often, "forward": forward, "backward": summary()}


def main():
    parser = argparse.ArgumentParser(prog="python -m recipes.kernels", description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*EQUATIONS, "transport"])
    parser.add_argument("--side", type=int, default=128)
    arguments = parser.parse_args()
    emulation.install()
    for name in arguments.cases:
        side = arguments.side
        row = transport_census(side) if name == "transport" else step_census(name, side)
        print(name, json.dumps(row), flush=True)


if __name__ == "__main__":
    main()
