# A generator for any fraction and tortuosity in these ranges, close to a slice of sandstone.
parametrisation:
  class_path: evoxels_nn.design.Generator
  init_args:
    network:
      class_path: evoxels_nn.networks.ConditionalGenerator
      init_args: {ranges: [[0.4, 0.6], [1.8, 2.8]], width: 12, depth: 3}
    latent_shape: [4, 16, 16, 16]
    batch_size: 4
objectives:
  - class_path: evoxels_nn.design.Match
    init_args: {layer: {class_path: evoxels_nn.Tortuosity}, between: [1.8, 2.8], tolerance: 0.05}
  - class_path: evoxels_nn.design.Resemble
    init_args: {reference: "sample:sandstone", phase: 1, lags: 6}
fraction: [0.4, 0.6]
iterations: 800
