# Coarsening of volumes, for the hybrid_3d surrogate.
out: runs/data/coarsening_3d.h5
step:
  class_path: evoxels_nn.ETDRK
  init_args: {pde: {class_path: evoxels_nn.CahnHilliard}, dt: 0.25, order: 2}
shape: [24, 24, 24]
initial: {kind: noise, mean: [0.4, 0.6], amplitude: 0.1}
trajectories: 16
warmup: 320
frames: 11
every: 80
batch_size: 8
