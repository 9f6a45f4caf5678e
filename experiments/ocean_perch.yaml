# 5,587 female Pacific ocean perch from Fisheries and Oceans Canada, downloaded on first use.
# Pre- against post-spawning depends strongly on the month of sampling, which differs between years and is not in
# the model. Read changes between those two levels with that in mind.
# At this length a few percent of the curve values have not converged, and the run says so: see docs/performance.md.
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

sampler:
  chains: 4
  warmup: 125
  draws: 500
  thin: 11

holdout:
  fraction: 0.2
