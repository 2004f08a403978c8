# Plain Cahn–Hilliard, and a U-Net that learns the term which it lacks.
# Data: evoxels-nn generate --config configs/data/ohta_kawasaki.yaml
model:
  class_path: evoxels_nn.training.SurrogateFit
  init_args:
    step:
      class_path: evoxels_nn.networks.HybridStep
      init_args:
        solver:
          class_path: evoxels_nn.IMEX
          init_args: {pde: {class_path: evoxels_nn.CahnHilliard}, dt: 5.0}
        network: {class_path: evoxels_nn.networks.UNet, init_args: {inputs: 2, width: 8, levels: 2}}
        conserve_mass: true
        normalise: true
    learning_rate: 0.01
data: {source: runs/data/ohta_kawasaki.h5, window: 3, horizon: 20, batch_size: 4, augment: true}
trainer: {max_epochs: 8, gradient_clip_val: 1.0}
