# Learns one diffusivity for each of three phases.
# Data: evoxels-nn generate --config configs/data/three_phases.yaml
model:
  class_path: evoxels_nn.training.CoefficientFit
  init_args:
    step:
      class_path: evoxels_nn.RKC
      init_args:
        pde: {class_path: evoxels_nn.ReactionDiffusion, init_args: {bc: neumann}}
        dt: 0.5
    predictors:
      diffusivity: {class_path: evoxels_nn.networks.PerPhase, init_args: {values: [0.4, 0.4, 0.4]}}
data: {source: runs/data/three_phases.h5, window: 3, batch_size: 8}
trainer: {max_epochs: 2}
