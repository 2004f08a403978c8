# Learns a free energy and a mobility as Legendre series. The known ε fixes their common scale.
# Data: evoxels-nn generate --config configs/data/laws.yaml
model:
  class_path: evoxels_nn.training.CoefficientFit
  init_args:
    step:
      class_path: evoxels_nn.ETDRK
      init_args:
        pde:
          class_path: evoxels_nn.CahnHilliard
          init_args:
            epsilon: 1.0
            free_energy:
              class_path: evoxels_nn.laws.Legendre
              init_args: {coefficients: [0, 0, 0, 0, 0, 0, 0, 0, 0], low: 0.05, high: 0.95}
            mobility:
              class_path: evoxels_nn.laws.Positive
              init_args:
                law:
                  class_path: evoxels_nn.laws.Legendre
                  init_args: {coefficients: [-2.0, 0, 0, 0, 0], low: 0.05, high: 0.95}
        dt: 0.25
data: {source: runs/data/laws.h5, horizon: 6, batch_size: 64}
trainer: {max_epochs: 12}
