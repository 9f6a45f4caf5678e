# The settings of this run, with all defaults filled in. Run this file to repeat it.
# format: 1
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
sampler: {chains: 2, warmup: 4, draws: 8, thin: 1}
interval: 0.9
kernels: auto
checkpoint_seconds: 20.0
