# The settings of this run, with all defaults filled in. Run this file to repeat it.
# format: 2
title: Flow of the Nile
seed: 1
data: {dataset: nile, seed: 0}
model:
  kind: trend
  time: year
  response: flow
  increments:
    kind: dirichlet
    concentration: {prior: gamma, shape: 1.0, rate: 1.0}
    smoothness: {prior: beta, a: 1.0, b: 19.0}
  stationary:
    kind: dirichlet
    concentration: {prior: gamma, shape: 1.0, rate: 1.0}
    smoothness: {prior: beta, a: 1.0, b: 19.0}
  start_sd: 1.0
  truncation: 5
  forecast: 10
sampler: {chains: 2, warmup: 4, draws: 8, thin: 1, max_minutes: 15.0}
interval: 0.9
figures: false
kernels: auto
precision: float64
checkpoint_seconds: 20.0
