# Nickel coarsens on the fixed ceramic of a fuel-cell anode.
# evoxels-nn simulate sample:sofc_anode --config configs/nickel.yaml --out DIR
# The scan does not name its labels. This takes 1 as nickel and 2 as ceramic.
equation: cahn-hilliard
phase: 1
mask: [0, 1]
contact_angle: 120
steps: 200
every: 20
startup: 8
track: [tortuosity, triple-lines]
