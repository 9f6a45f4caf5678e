# The settings of this run, with all defaults filled in. Run this file to repeat it.
# format: 2
title: Two clusters of random effects
seed: 1
data: {simulator: random_effects, seed: 1}
model:
  kind: mixed
  response: unequal
  subject: subject
  fixed: time
  random: time
  effects:
    kind: mean_constrained
    components: 5
    probability: {prior: beta, a: 2.0, b: 2.0}
  errors: {kind: gaussian}
  coefficient_sd: 100.0
  truncation: 25
sampler: {chains: 2, warmup: 4, draws: 8, thin: 1, max_minutes: 15.0}
interval: 0.9
figures: false
kernels: auto
precision: float64
checkpoint_seconds: 20.0
