# The settings of this run, with all defaults filled in. Run this file to repeat it.
# format: 2
title: Two non-linear regimes
seed: 1
data: {simulator: regimes, seed: 1}
model:
  kind: markov_switching
  time: time
  response: y
  covariates:
    x: {type: continuous}
  external:
    signal: {type: continuous}
  regimes:
    low:
      mean: {}
      variance: {}
    high:
      mean: {}
      variance: {}
  priors:
    variance: {}
    external_covariance: by_regime
    external_variance: {}
  weights:
    kind: dirichlet
    concentration: {prior: gamma, shape: 1.0, rate: 1.0}
  truncation: 4
  forecast: 3
  future:
    x: [-1.0]
sampler: {chains: 1, warmup: 2, draws: 8, thin: 1, max_minutes: 15.0}
interval: 0.9
figures: false
kernels: auto
precision: float64
checkpoint_seconds: 20.0
