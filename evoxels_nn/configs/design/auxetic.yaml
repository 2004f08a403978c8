# A cell that widens when it is stretched. Its mirror images tile the plane.
parametrisation:
  class_path: evoxels_nn.design.Voxels
  init_args: {shape: [40, 40], feature_size: 6}
objectives:
  - class_path: evoxels_nn.design.Minimise
    init_args:
      layer: {class_path: evoxels_nn.ElasticConstant, init_args: {kind: poisson, axis: null}}
  - class_path: evoxels_nn.design.Bound  # or it would end as blocks on thin hinges
    init_args:
      layer: {class_path: evoxels_nn.ElasticConstant, init_args: {kind: young, axis: null}}
      low: 0.02
      tolerance: 0.02
fraction: 0.5
iterations: 150
learning_rate: 0.1
