# A block copolymer: Cahn–Hilliard with the source −0.03 (φ − ½), which stops its coarsening.
out: runs/data/ohta_kawasaki.h5
step:
  class_path: evoxels_nn.ETDRK
  init_args:
    pde:
      class_path: evoxels_nn.CahnHilliard
      init_args:
        source: {class_path: evoxels_nn.laws.Legendre, init_args: {coefficients: [0, -0.015]}}
    dt: 0.25
shape: [48, 48]
initial: {kind: gaussian_field, fraction: 0.5, length: [1.0, 4.0], values: [0.2, 0.8]}
trajectories: 24
warmup: 40
startup: 6
frames: 21
every: 20
batch_size: 24
