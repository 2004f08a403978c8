# The solid of a cathode fills from 1% to 91% at a constant current.
# evoxels-nn simulate sample:nmc_cathode --crop 0:64 0:64 0:64 --config configs/discharge.yaml --out DIR
# The coefficients are those of a material that separates, such as LFP, with a widened interface.
equation: intercalation
phase: 1
current: 0.001
dt: 2
steps: 450
every: 10
