# One IMEX step over the whole jump, corrected by a U-Net.
# Data: evoxels-nn generate --config configs/data/coarsening.yaml
model:
  class_path: evoxels_nn.training.SurrogateFit
  init_args:
    step:
      class_path: evoxels_nn.networks.HybridStep
      init_args:
        solver:
          class_path: evoxels_nn.IMEX
          init_args: {pde: {class_path: evoxels_nn.CahnHilliard}, dt: 20.0}
        network: {class_path: evoxels_nn.networks.UNet, init_args: {inputs: 3, width: 12}}
        conditions: [diffusivity]
        conserve_mass: true
        scale: 0.05
    learning_rate: 0.002
data: {source: runs/data/coarsening.h5, window: 3, horizon: 10, batch_size: 4, augment: true}
trainer: {max_epochs: 5, gradient_clip_val: 1.0}
