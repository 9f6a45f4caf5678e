# Maturity, age and length of female rockfish over the years, after DeYoreo and Kottas (2018).
# The survey is SIMULATED. For your own fish, with the same four columns in any units:
#   python -m torchbnp.run experiments/rockfish.yaml --data my_fish.csv
title: Rockfish maturity
seed: 1

data:
  simulator: rockfish
  seed: 1

model:
  kind: dynamic_ordinal
  time: year
  response: maturity
  levels: [1, 2, 3]  # immature, pre-spawning, post-spawning
  covariates:
    age: years
    length: continuous
  forecast: 1

# First fit the maturity model, which converges in seconds and writes the files that an assessment reads.
# If your fish have a column of hauls, add it above as `sampling_unit`.
maturity_model: true

holdout:
  fraction: 0.2
