# The settings of this run, with all defaults filled in. Run this file to repeat it.
# format: 2
title: Food expenditure by income
seed: 1
data: {dataset: engel, seed: 0}
model:
  kind: density_regression
  response: food
  formula: income
  weights_formula: log(income)
  response_type: {type: continuous}
  steepness: 5.0
  truncation: 15
sampler: {chains: 2, warmup: 4, draws: 8, thin: 1, max_minutes: 15.0}
interval: 0.9
figures: false
vector_figures: pdf
kernels: auto
precision: float64
checkpoint_seconds: 20.0
