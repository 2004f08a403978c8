"""Learnable function families for free energies, mobilities and other coefficients."""

from evoxels_nn.laws.base import Law
from evoxels_nn.laws.energies import DoubleWell, RegularSolution
from evoxels_nn.laws.flexible import Legendre, Neural, Positive

__all__ = ["DoubleWell", "Law", "Legendre", "Neural", "Positive", "RegularSolution"]
