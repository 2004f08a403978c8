# The hybrid surrogate on volumes.
# Data: evoxels-nn generate --config configs/data/coarsening_3d.yaml
model:
  class_path: evoxels_nn.training.SurrogateFit
  init_args:
    step:
      class_path: evoxels_nn.networks.HybridStep
      init_args:
        solver:
          class_path: evoxels_nn.IMEX
          init_args: {pde: {class_path: evoxels_nn.CahnHilliard}, dt: 20.0}
        network:
          class_path: evoxels_nn.networks.UNet
          init_args: {inputs: 2, ndim: 3, width: 8, levels: 2}
        conserve_mass: true
        scale: 0.05
        bounds: [-0.1, 1.1]  # so short a training does not keep 200 jumps in range by itself
    learning_rate: 0.002
data: {source: runs/data/coarsening_3d.h5, horizon: 10, batch_size: 2, augment: true}
trainer: {max_epochs: 10, gradient_clip_val: 1.0}
