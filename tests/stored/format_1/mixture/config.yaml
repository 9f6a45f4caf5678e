# The settings of this run, with all defaults filled in. Run this file to repeat it.
# format: 1
title: Galaxy velocities, unknown concentration
seed: 1
data: {dataset: galaxy, seed: 0}
model:
  kind: mixture
  columns:
    velocity: {type: continuous}
  weights:
    kind: dirichlet
    concentration: {prior: gamma, shape: 1.0, rate: 1.0}
  component:
    kind: normal
    covariance: full
    base: independent
    mean: {}
    mean_variance: {velocity: 10.0}
    variance: {}
    variance_share: 0.1
    df: 6.0
    hyperpriors: false
  truncation: 4
  truncation_method: renormalised
  split_merge: false
sampler:
  chains: 1
  warmup: 2
  draws: 8
  thin: 1
  adaptive: {stop_on: ess, tolerance: 1e-05, window: 3, resample_below: 0.7, moves: 3, max_level: 6}
interval: 0.9
kernels: auto
checkpoint_seconds: 20.0
