# python -m torchbnp.run examples/own_model/analysis.yaml --import examples/own_model/model.py
# The data are simulated: 60% of the rows have log rate 0.3 + 0.2 exposure, and the others 2 + 0.5 exposure.
title: Simulated counts, a mixture of Poisson regressions
seed: 1

data:
  path: counts.csv
  simulated: true

model:
  kind: poisson_mixture
  response: visits
  formula: exposure
