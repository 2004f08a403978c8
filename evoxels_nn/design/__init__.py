"""Design of microstructures: a `Design` joins objectives with one parametrisation."""

from evoxels_nn.design.generators import Generator, Latent
from evoxels_nn.design.objectives import Bound, Match, Maximise, Minimise, Objective
from evoxels_nn.design.process import Process
from evoxels_nn.design.reconstruction.realistic import Realistic
from evoxels_nn.design.reconstruction.sections import Sections
from evoxels_nn.design.reconstruction.task import Reconstruction
from evoxels_nn.design.resemble import Resemble
from evoxels_nn.design.result import Result
from evoxels_nn.design.task import Design
from evoxels_nn.design.voxels import Voxels

__all__ = [
    "Bound",
    "Design",
    "Generator",
    "Latent",
    "Match",
    "Maximise",
    "Minimise",
    "Objective",
    "Process",
    "Realistic",
    "Reconstruction",
    "Resemble",
    "Result",
    "Sections",
    "Voxels",
]
