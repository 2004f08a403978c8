# A network predicts the diffusivity field from the image. It never sees that field, only frames.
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
      diffusivity:
        class_path: evoxels_nn.laws.Positive
        init_args:
          law:
            class_path: evoxels_nn.networks.UNet
            init_args: {ndim: 3, width: 8, levels: 1, periodic: false}
    optimizer: adam
    learning_rate: 0.01
data: {source: runs/data/three_phases.h5, window: 3, batch_size: 1, augment: true}
trainer: {max_epochs: 50, check_val_every_n_epoch: 10}
