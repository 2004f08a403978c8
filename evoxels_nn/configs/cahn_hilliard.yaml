# Learns D and ε, each from a factor of 2 off.
# Data: evoxels-nn generate --config configs/data/cahn_hilliard.yaml
model:
  class_path: evoxels_nn.training.CoefficientFit
  init_args:
    step:
      class_path: evoxels_nn.ETDRK
      init_args:
        pde: {class_path: evoxels_nn.CahnHilliard, init_args: {epsilon: 6.0, diffusivity: 0.5}}
        dt: 0.5
    learn: [diffusivity, epsilon]
data: {source: runs/data/cahn_hilliard.h5, window: 3, horizon: 6, batch_size: 64}
trainer: {max_epochs: 3}
