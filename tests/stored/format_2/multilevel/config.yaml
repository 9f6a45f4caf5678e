# The settings of this run, with all defaults filled in. Run this file to repeat it.
# format: 2
title: Investment by firm, period and year
seed: 1
data: {dataset: grunfeld, seed: 0}
model:
  kind: mixed
  response: log_invest
  fixed: log_value + log_capital
  random: (1 + log_value | firm) + (1 | firm:period) + (1 | year)
  effects: {kind: gaussian}
  factor_effects:
    firm:
      kind: dirichlet
      concentration: {prior: gamma, shape: 1.0, rate: 1.0}
      smoothness: {prior: beta, a: 1.0, b: 19.0}
  errors: {kind: gaussian}
  coefficient_sd: 100.0
  truncation: 25
sampler: {chains: 2, warmup: 4, draws: 8, thin: 1, max_minutes: 15.0}
interval: 0.9
figures: false
vector_figures: pdf
kernels: auto
precision: float64
checkpoint_seconds: 20.0
