# The settings of this run, with all defaults filled in. Run this file to repeat it.
# format: 2
title: torchbnp run
seed: 1
data:
  where: {male: 0}
  dataset: drinking
  seed: 0
model:
  kind: probit
  outcomes:
    frequency: {type: ordinal}
  formula: abused
  count: count
  priors: {kind: proper}
  hyperpriors: false
  ordered_weights: true
sampler: {chains: 4, max_minutes: 15.0}
interval: 0.9
figures: false
kernels: auto
precision: float64
checkpoint_seconds: 20.0
