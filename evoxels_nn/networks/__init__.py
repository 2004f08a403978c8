"""Architectures for surrogates, coefficient fields and generators."""

from evoxels_nn.networks.denoiser import Denoiser
from evoxels_nn.networks.fno import FNO
from evoxels_nn.networks.generator import ConditionalGenerator
from evoxels_nn.networks.learned_property import LearnedProperty
from evoxels_nn.networks.per_phase import PerPhase
from evoxels_nn.networks.property_net import PropertyNet
from evoxels_nn.networks.steps import HybridStep, NeuralStep
from evoxels_nn.networks.unet import UNet

__all__ = [
    "FNO",
    "ConditionalGenerator",
    "Denoiser",
    "HybridStep",
    "LearnedProperty",
    "NeuralStep",
    "PerPhase",
    "PropertyNet",
    "UNet",
]
