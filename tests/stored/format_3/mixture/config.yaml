# The settings of this run, with all defaults filled in. Run this file to repeat it.
# format: 2
title: torchbnp run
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
    mean_variance: {}
    variance: {}
    variance_share: 0.25
    hyperpriors:
      centre_variance: {}
      shrinkage_shape: 2.0
  truncation: 3
  split_merge: false
  nominal_prior: uniform
sampler: {chains: 2, warmup: 20, draws: 850, thin: 1, max_minutes: 15.0}
interval: 0.9
figures: false
vector_figures: pdf
kernels: auto
precision: float64
checkpoint_seconds: 20.0
