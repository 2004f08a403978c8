"""Architectures for surrogates, coefficient fields and generators."""

from evoxels_nn.networks.denoiser import Denoiser
from evoxels_nn.networks.fno import FNO
from evoxels_nn.networks.generator import ConditionalGenerator
from evoxels_nn.networks.per_phase import PerPhase
from evoxels_nn.networks.steps import HybridStep, NeuralStep
from evoxels_nn.networks.unet import UNet

__all__ = [
    "FNO",
    "ConditionalGenerator",
    "Denoiser",
    "HybridStep",
    "NeuralStep",
    "PerPhase",
    "UNet",
]
