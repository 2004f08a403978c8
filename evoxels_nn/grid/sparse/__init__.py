"""For states of many fields, of which each voxel holds a few."""
