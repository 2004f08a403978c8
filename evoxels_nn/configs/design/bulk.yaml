# The cell of half solid that best resists pressure.
parametrisation:
  class_path: evoxels_nn.design.Voxels
  init_args: {shape: [96, 96], periodic: true, feature_size: 12}
objectives:
  - class_path: evoxels_nn.design.Maximise
    init_args:
      layer:
        class_path: evoxels_nn.ElasticConstant
        init_args:
          kind: bulk
          layer: {class_path: evoxels_nn.EffectiveStiffness, init_args: {sides: periodic}}
fraction: 0.5
iterations: 150
learning_rate: 0.1
