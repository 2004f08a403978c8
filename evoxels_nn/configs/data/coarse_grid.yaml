# Coarsening at 32³, stored as the means over blocks of 2³ voxels.
out: runs/data/coarse_grid.h5
step:
  class_path: evoxels_nn.ETDRK
  init_args: {pde: {class_path: evoxels_nn.CahnHilliard}, dt: 0.25, order: 2}
shape: [32, 32, 32]
coarsen: 2
initial: {kind: noise, mean: [0.45, 0.55], amplitude: 0.1}
trajectories: 20
warmup: 400
frames: 6
every: 160
batch_size: 10
