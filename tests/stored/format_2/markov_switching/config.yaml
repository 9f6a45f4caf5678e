# The settings of this run, with all defaults filled in. Run this file to repeat it.
# format: 2
title: torchbnp run
seed: 1
data: {dataset: nile, seed: 0}
model:
  kind: markov_switching
  time: year
  response: flow
  covariates: {}
  external: {}
  regimes:
    '1':
      mean: {}
      variance: {}
    '2':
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
  forecast: 1
  future: {}
sampler: {chains: 2, warmup: 4, draws: 8, thin: 1, max_minutes: 15.0}
interval: 0.9
figures: false
kernels: auto
precision: float64
checkpoint_seconds: 20.0
