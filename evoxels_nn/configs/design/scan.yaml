# Lowers the tortuosity of a battery cathode's pores, at their own porosity and surface area.
parametrisation:
  class_path: evoxels_nn.design.Voxels
  init_args:
    start: sample:nmc_cathode
    phase: 0
    crop: [[0, 64], [0, 64], [0, 64]]
    feature_size: 4
objectives:
  - class_path: evoxels_nn.design.Minimise
    init_args: {layer: {class_path: evoxels_nn.Tortuosity, init_args: {axis: 0}}}
  - class_path: evoxels_nn.design.Match
    init_args: {layer: {class_path: evoxels_nn.SurfaceArea}, target: 0.2793, tolerance: 0.05}
iterations: 40
learning_rate: 0.03
