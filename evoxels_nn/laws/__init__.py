"""Learnable function families for free energies, mobilities and other coefficients."""

from evoxels_nn.laws.base import Law

__all__ = ["Law"]
