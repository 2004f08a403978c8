# Concentration waves that decay in crops of a fuel-cell anode with a diffusivity per phase.
out: runs/data/three_phases.h5
step:
  class_path: evoxels_nn.RungeKutta
  init_args:
    pde: {class_path: evoxels_nn.ReactionDiffusion, init_args: {bc: neumann}}
    dt: 0.02
    order: 4
image: sample:sofc_anode
predictors:
  diffusivity: {class_path: evoxels_nn.networks.PerPhase, init_args: {values: [1.0, 0.3, 0.05]}}
shape: [24, 24, 24]
initial: {kind: gaussian_field, length: 2.0}
trajectories: 10
warmup: 25
frames: 3
every: 100
noise: 0.01
