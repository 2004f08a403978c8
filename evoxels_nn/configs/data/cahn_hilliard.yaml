# Noisy frames of spinodal decomposition, from a fourth-order solver with small steps.
out: runs/data/cahn_hilliard.h5
step:
  class_path: evoxels_nn.ETDRK
  init_args:
    pde: {class_path: evoxels_nn.CahnHilliard, init_args: {epsilon: 3.0, diffusivity: 1.0}}
    dt: 0.1
    order: 4
shape: [64, 64]
initial: {kind: noise, mean: [0.45, 0.55], amplitude: 0.2}
trajectories: 8
warmup: 200
frames: 7
every: 100
noise: 0.01
