# A century of the Nile's flow, as a random-walk trend plus a stationary process: Griffin (2016), Section 5.3.
title: Flow of the Nile
seed: 1

data:
  dataset: nile

model:
  kind: trend
  time: year
  response: flow
  forecast: 10

sampler:
  adaptive: true  # as in the paper, the truncation grows until the results settle
