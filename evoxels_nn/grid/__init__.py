"""Boundaries, faces and operators: all that knows how voxels neighbour each other."""

from evoxels_nn.grid.boundaries import Boundaries, Dirichlet, Neumann, Robin
from evoxels_nn.grid.faces import Faces
from evoxels_nn.grid.operators import Grid

__all__ = ["Boundaries", "Dirichlet", "Faces", "Grid", "Neumann", "Robin"]
