# The settings of this run, with all defaults filled in. Run this file to repeat it.
# format: 2
title: Drinking frequency and quantity, parametric
seed: 1
data: {dataset: drinking, seed: 0}
model:
  kind: probit
  outcomes:
    frequency:
      type: ordinal
      levels: [1, 2, 3, 4]
      formula: over_30 + male + abused
    quantity:
      type: ordinal
      levels: [1, 2, 3, 4]
      formula: male + abused
  formula: '1'
  count: count
  priors: {kind: proper}
  hyperpriors: false
  ordered_weights: true
sampler: {chains: 2, warmup: 4, draws: 8, thin: 1, max_minutes: 15.0}
interval: 0.9
figures: false
kernels: auto
precision: float64
checkpoint_seconds: 20.0
