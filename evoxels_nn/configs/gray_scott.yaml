# Learns feed and kill, each from a factor of 2 off.
# Data: evoxels-nn generate --config configs/data/gray_scott.yaml
model:
  class_path: evoxels_nn.training.CoefficientFit
  init_args:
    step:
      class_path: evoxels_nn.IMEX
      init_args:
        pde: {class_path: evoxels_nn.GrayScott, init_args: {feed: 0.11, kill: 0.0585}}
        dt: 0.5
    learn: [feed, kill]
data: {source: runs/data/gray_scott.h5, horizon: 4, batch_size: 64}
trainer: {max_epochs: 3}
