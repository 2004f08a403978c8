# The composition and annealing time that give a fraction and a surface area.
parametrisation:
  class_path: evoxels_nn.design.Process
  init_args: {shape: [48, 48, 48], composition: 0.5, time: 80}
objectives:
  - class_path: evoxels_nn.design.Match
    init_args: {layer: {class_path: evoxels_nn.SurfaceArea, init_args: {periodic: true}}, target: 0.15}
fraction: 0.4
iterations: 60
