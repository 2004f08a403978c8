"""The models whose weights are stored beside this file, built as a user's program would."""

import torch
from evoxels_nn.training.design import Design, Match, Voxels
from torch import nn

import evoxels_nn as enn
from evoxels_nn.networks import ConditionalGenerator, HybridStep, PerPhase, UNet
from evoxels_nn.training import CoefficientFit, StructureData, SurrogateFit

STATE = 0.5 + 0.2 * torch.sin(torch.arange(64.0)).view(1, 1, 8, 8)


def layers():
    laws = enn.laws
    wall = enn.Dirichlet(nn.Parameter(torch.tensor(0.5)))
    pde = enn.CahnHilliard(
        diffusivity=torch.ones(1, 1, 8, 8),
        mobility=laws.Positive(laws.Neural()),
        free_energy=laws.DoubleWell(),
        bc=((wall, enn.Neumann(torch.tensor(0.01))), "periodic"),
    )
    return nn.Sequential(enn.Rollout(enn.IMEX(pde, nn.Parameter(torch.tensor(0.1))), 3))


def others():
    """Modules whose stored names alone are pinned."""
    return nn.ModuleList(
        [
            enn.laws.Legendre([0.0, 1.0]),
            enn.laws.RegularSolution(),
            enn.MultiPhaseField(2, gamma=[[0, 1], [1, 0]]),
            enn.SmoothedBoundary(STATE),
            PerPhase([1.0, 2.0]),
            ConditionalGenerator([[0.4, 0.6]], ndim=2, width=2),
        ]
    )


def since_v2():
    """Modules that the first release lacked."""
    robin = enn.Robin(nn.Parameter(torch.tensor(0.5)), torch.tensor(1.0))
    return nn.ModuleList(
        [
            enn.CahnHilliard(mask=STATE, contact_angle=nn.Parameter(torch.tensor(60.0))),
            enn.ReactionDiffusion(bc=robin),
            enn.Intercalation(STATE, nn.Parameter(torch.tensor(0.001))),
            enn.GrainGrowth(gamma=[[0, 1], [1, 0]]),
            enn.EffectiveStiffness(nn.Parameter(torch.tensor([2.0]))),
            enn.Impedance(torch.tensor([1.0, 2.0])),
            enn.Tortuosity(mask=STATE > 0),
        ]
    )


def structures():
    return StructureData((16, 16), count=4, path="structures.h5", batch_size=2, test=0)


def fit():
    return CoefficientFit(enn.IMEX(enn.CahnHilliard(diffusivity=0.5), 1.0), learn=["diffusivity"])


def surrogate():
    network = UNet(2, 1, width=2, levels=2)
    return SurrogateFit(HybridStep(enn.IMEX(enn.CahnHilliard(), 2.0), network))


def design():
    return Design(Voxels((12, 12)), [Match(enn.SurfaceArea(), 0.9)], 0.5, iterations=10)
