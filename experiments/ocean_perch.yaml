# 5,587 female Pacific ocean perch from Fisheries and Oceans Canada, downloaded on first use.
# Pre- against post-spawning depends strongly on the month of sampling, which differs between years and is not in
# the model. Read changes between those two levels with that in mind.
title: Pacific ocean perch maturity
seed: 1

data:
  dataset: ocean_perch

model:
  kind: dynamic_ordinal
  time: year
  response: maturity
  levels:  # the source does not document its codes; these follow the same agency's rockfish scale
    immature: [1, 2]
    pre-spawning: [3, 4, 5]
    post-spawning: [6, 7]
  covariates:
    age: years
    length: continuous
  sampling_unit: haul

maturity_model: true

holdout:
  fraction: 0.2
