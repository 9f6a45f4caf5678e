# A mixture of finite mixtures (Miller and Harrison 2018), with a posterior for the number of components itself.
title: Number of components in the galaxy velocities
seed: 1

data:
  dataset: galaxy

model:
  kind: mixture
  columns: [velocity]
  weights: finite_mixture  # 1 + Poisson(rate) components; to fix the rate: {kind: finite_mixture, rate: 3}
