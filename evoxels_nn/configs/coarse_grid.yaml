# Three numbers with which long steps on half the resolution follow the fine solution.
# Data: evoxels-nn generate --config configs/data/coarse_grid.yaml
model:
  class_path: evoxels_nn.training.CoefficientFit
  init_args:
    step:
      class_path: evoxels_nn.ETDRK
      init_args:
        pde: {class_path: evoxels_nn.CahnHilliard, init_args: {spacing: 2.0}}
        dt: 40.0
    learn: [diffusivity, epsilon, stabiliser]
    optimizer: lm
data: {source: runs/data/coarse_grid.h5, window: 6, horizon: 5, batch_size: 32}
trainer: {max_epochs: 20}
