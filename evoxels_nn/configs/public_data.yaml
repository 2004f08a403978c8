# A surrogate for a file or folder of The Well or PDEBench, with two fields in 2D.
# evoxels-nn fit --config configs/public_data.yaml --data.source FILE --model.step.dt INTERVAL
model:
  class_path: evoxels_nn.training.SurrogateFit
  init_args:
    step:
      class_path: evoxels_nn.networks.NeuralStep
      init_args:
        network:
          class_path: evoxels_nn.networks.UNet
          init_args: {inputs: 4, outputs: 2, ndim: 2, periodic: false}  # inputs: history × fields
        dt: 1.0
        history: 2
        normalise: true
data: {window: 3, horizon: 4, batch_size: 4}
trainer: {max_epochs: 10, gradient_clip_val: 1.0}
