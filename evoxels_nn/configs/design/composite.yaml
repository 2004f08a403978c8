# The best isotropic conductor made of equal parts of conductivity 1 and 10.
parametrisation:
  class_path: evoxels_nn.design.Voxels
  init_args: {shape: [128, 128], periodic: true, feature_size: 12}
objectives:
  - class_path: evoxels_nn.design.Maximise
    init_args: {layer: {class_path: evoxels_nn.EffectiveTensor}, values: [1, 10]}
fraction: 0.5
iterations: 150
learning_rate: 0.1
