# Learns D from a measured curve of the surface area, and the state at t = 0.
# evoxels-nn fit --config configs/surface_area.yaml --model.start start.tif --data.source area.csv
model:
  class_path: evoxels_nn.training.CoefficientFit
  init_args:
    step:
      class_path: evoxels_nn.ETDRK
      init_args:
        pde: {class_path: evoxels_nn.CahnHilliard, init_args: {diffusivity: 0.5}}
        dt: 0.5
    learn: [diffusivity]
    optimizer: lm
    observe: {class_path: evoxels_nn.SurfaceArea, init_args: {periodic: true}}
    start_time: 0
trainer: {max_epochs: 3}
