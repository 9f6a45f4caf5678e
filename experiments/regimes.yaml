# Markov switching regression on a SIMULATED series of two non-linear regimes. The figures show the truth.
title: Two non-linear regimes
seed: 1

data:
  simulator: regimes  # for your own file, write `data: FILE` and change the column names below
  seed: 1

model:
  kind: markov_switching
  time: time
  response: y
  covariates: [x]
  regimes: [low, high]  # with no priors of their own, from low to high response
  # external: [signal]  # a covariate that informs only the regime
  forecast: 3
  future:
    x: [-1.0]  # known for the first period ahead
