# The settings of this run, with all defaults filled in. Run this file to repeat it.
# format: 2
title: Hearing tests of 38 children
seed: 1
data: {simulator: hearing, seed: 1}
model:
  kind: curves
  response: level_db
  subject: subject
  position: frequency_hz
  time: month
  side: ear
  position_scale: log
  formula: age + sex
  errors: process
  along_curve: false
  basis: 20
  priors:
    coefficient_sd: 5.0
    log_sd: 2.0
    log_variance: -1.0
    spread: 1.0
    penalty: {prior: gamma, shape: 1.0, rate: 0.005}
    nugget: {prior: beta, a: 1.0, b: 9.0}
  reference: 0.95
sampler: {chains: 2, warmup: 4, draws: 8, thin: 1, max_minutes: 15.0}
interval: 0.9
figures: false
kernels: auto
precision: float64
checkpoint_seconds: 20.0
