"""Voxel data as NumPy arrays: files, synthetic structures and plots."""

from evoxels_nn.fields.container import VoxelFields

__all__ = ["VoxelFields"]
