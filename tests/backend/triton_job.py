"""`run FILE` interprets the CUDA kernels and stores what it found; `build FILE` builds them."""

import sys

import torch

import evoxels_nn as enn
from recipes.kernels import emulation
from tests.helpers import EQUATIONS, make_equation, state_for

SHAPE = (4, 3, 6)
BOUNDARIES = ["periodic", ((enn.Dirichlet(0.5), "neumann"), "periodic", "neumann")]


def layer_and_input(name, compiled):
    torch.manual_seed(0)
    if name == "transport":
        return enn.Tortuosity(compiled=compiled), 0.2 + torch.rand(1, 1, *SHAPE)
    # The two with most terms have the fewest axes, which keeps their code short.
    shape = SHAPE[1:] if name in ("AllenCahn", "MultiPhaseField") else SHAPE
    bc = BOUNDARIES[name in ("CahnHilliard", "SmoothedBoundary")]
    pde = make_equation(name, shape, bc=bc)
    return enn.IMEX(pde, torch.nn.Parameter(torch.tensor(0.2)), compiled), state_for(pde, 1, shape)


def launches():
    kernels = {kernel.source: kernel.name for kernel in emulation.launched}
    emulation.launched.clear()
    return kernels


def outcome(name, compiled):
    layer, u = layer_and_input(name, compiled)
    result = layer(u.requires_grad_())
    forward = launches()
    weights = torch.rand(result.shape)
    gradients = torch.autograd.grad(result, [u, *layer.parameters()], weights)
    return {"values": [result.detach(), *gradients], "forward": forward, "backward": launches()}


def run():
    emulation.install()
    names = [*EQUATIONS, "transport"]
    return {n: outcome(n, True) | {"eager": outcome(n, False)["values"]} for n in names}


def build(cases):
    emulation.pretend_to_have_an_a100()
    for case in cases.values():
        for direction in ("forward", "backward"):
            kernels = [emulation.Kernel(name, source) for source, name in case[direction].items()]
            case[direction] = [kernel.build() for kernel in kernels]
    return cases


if __name__ == "__main__":
    task, file = sys.argv[1:]
    torch.save(run() if task == "run" else build(torch.load(file)), file)
