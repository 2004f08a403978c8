# A network in place of the permeability solver. The first run draws and solves the structures.
model:
  class_path: evoxels_nn.training.PropertyFit
  init_args:
    layer: {class_path: evoxels_nn.Permeability, init_args: {axis: 0}}
data:
  shape: [32, 32, 32]
  count: 1200
  structures:
    - {kind: gaussian_field, fraction: [0.3, 0.8], length: [1.5, 4.0]}
    - {kind: spheres, fraction: [0.2, 0.7], radius: [3, 9], values: [1, 0]}
  path: runs/data/permeability.h5
trainer: {max_epochs: 12}
