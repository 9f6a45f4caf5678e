# The settings of this run, with all defaults filled in. Run this file to repeat it.
# format: 2
title: Rockfish maturity
seed: 1
data: {simulator: rockfish, seed: 1}
model:
  kind: dynamic_ordinal
  time: year
  response: maturity
  levels: [1, 2, 3]
  covariates:
    age: {type: years}
    length: {type: continuous}
  time_step: 1.0
  forecast: 1
  atoms: autoregressive
  truncation: 3
  priors:
    concentration: {prior: inverse_gamma, shape: 3.0, scale: 4.0}
    weight_persistence: [0.0, 1.0]
    atom_persistence: [0.0, 1.0]
    intercept_mean: {}
    intercept_variance: {}
    innovation_variance: {}
    component_variance: {}
    initial_mean: {}
    initial_variance: {}
  thresholds: [0.5, 0.9]
  thresholds_from: {}
sampler: {chains: 1, warmup: 2, draws: 8, thin: 1, max_minutes: 15.0}
interval: 0.9
figures: false
kernels: auto
precision: float64
checkpoint_seconds: 20.0
