"""From trajectories to the batches that a model takes."""
