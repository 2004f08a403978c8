image: scan.tif
phase:
- 1
dt: 1.0
steps: 4
every: 2
startup: 6
equation: cahn-hilliard
stepper: imex
bc:
- neumann
lengths: voxels
epsilon: 3.0
gamma: 1.0
diffusivity: 1.0
max_gb: 8.0
