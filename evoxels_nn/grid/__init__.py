"""Boundaries, faces and operators: all that knows how voxels neighbour each other."""

from evoxels_nn.grid.boundaries import Dirichlet, Neumann
from evoxels_nn.grid.faces import Faces
from evoxels_nn.grid.operators import Grid

__all__ = ["Dirichlet", "Faces", "Grid", "Neumann"]
