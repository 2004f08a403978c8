# Noisy frames of growing Gray–Scott spots.
out: runs/data/gray_scott.h5
step:
  class_path: evoxels_nn.ETDRK
  init_args:
    pde: {class_path: evoxels_nn.GrayScott, init_args: {feed: 0.055, kill: 0.117}}
    dt: 0.1
    order: 4
shape: [64, 64]
initial: {kind: spheres, fraction: 0.15, radius: 5, values: [[1.0, 0.0], [0.5, 0.5]]}
trajectories: 8
warmup: 100
frames: 5
every: 200
noise: 0.01
