# A regular solution with the mobility φ(1−φ), neither of which a Legendre series holds exactly
# (the mobility is fitted through a softplus).
out: runs/data/laws.h5
step:
  class_path: evoxels_nn.ETDRK
  init_args:
    pde:
      class_path: evoxels_nn.CahnHilliard
      init_args:
        epsilon: 1.0
        free_energy: {class_path: evoxels_nn.laws.RegularSolution, init_args: {omega: 3.0}}
    dt: 0.1
    order: 4
shape: [48, 48]
initial: {kind: noise, mean: [0.4, 0.6], amplitude: 0.25}
trajectories: 8
warmup: 200
frames: 7
every: 100
noise: 0.003
