# The options of a Cahn–Hilliard run, as a file.
# evoxels-nn simulate scan.tif --config configs/simulate.yaml --out DIR
phase: 0
equation: cahn-hilliard
epsilon: 3
dt: 1
steps: 200
every: 20
