# Coarsening in jumps of 20 time units: 20 steps of the usual solver, 80 of this finer one.
out: runs/data/coarsening.h5
step:
  class_path: evoxels_nn.ETDRK
  init_args: {pde: {class_path: evoxels_nn.CahnHilliard}, dt: 0.25, order: 2}
shape: [64, 64]
initial: {kind: noise, mean: [0.4, 0.6], amplitude: 0.1}
parameters: {diffusivity: [0.7, 1.4]}
trajectories: 128
warmup: 320
frames: 31
every: 80
batch_size: 32
