# A century of the Nile's flow, as a random-walk trend plus a stationary process: Griffin (2016), Section 5.3.
# For adaptive truncation, add --set sampler.adaptive=true --set model.truncation=10
title: Flow of the Nile
seed: 1

data:
  dataset: nile

model:
  kind: trend
  time: year
  response: flow
  forecast: 10
