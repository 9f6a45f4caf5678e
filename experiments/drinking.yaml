# As drinking_parametric.yaml, with a mixture of probit regressions: the reduced model of Bao (2016), Table 2.5.
# To weigh the two: torchbnp compare runs/ONE runs/OTHER
title: Drinking frequency and quantity, mixture
seed: 1

data:
  dataset: drinking  # a contingency table

model:
  kind: probit
  count: count  # leave this out if each row is one person
  outcomes:
    frequency: {levels: [1, 2, 3, 4], formula: over_30 + male + abused}
    quantity: {levels: [1, 2, 3, 4], formula: male + abused}
  weights: {kind: dirichlet, concentration: 1}
  truncation: 10
  truncation_method: stick_breaking
