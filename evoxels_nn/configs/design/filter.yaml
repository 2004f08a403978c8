# Pores that meet a tortuosity and a permeability, in a solid that meets a stiffness, on every axis.
shape: [48, 48, 48]
fraction: 0.5
feature_size: 8
tortuosity: 1.8
permeability: 1.0
young: 0.2
tolerance: 0.03
