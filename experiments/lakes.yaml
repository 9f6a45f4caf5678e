# Clustering and density regression on several columns. Copy this file for your own CSV, and change `data` and `columns`.
# The 400 lakes are SIMULATED, as three overlapping kinds, with some values missing and some below a detection limit.
title: Lake chemistry
seed: 1

data:
  path: lakes_simulated.csv  # relative to this file
  simulated: true            # delete this line for real data

model:
  kind: mixture
  columns:
    depth: continuous
    ph: continuous
    nitrate: {type: continuous, left_censored: 0.5}
    algae: {type: ordinal, levels: [none, some, bloom]}
  response: ph  # the report regresses it on the other numeric columns; try algae too
  weights: dirichlet
