"""The parts of `evoxels-nn measure`: its options, what it computes, and its outputs."""
