# A SIMULATED trawl survey whose fish were chosen for ageing by length class, so that the aged fish are not a sample of
# the catch. `raising` says how much of the catch each stands for. Leave out `sampling_weight` to see the bias.
title: Maturity of the catch in a trawl survey
seed: 1

data:
  simulator: trawl_survey
  seed: 1

model:
  kind: maturity
  time: year
  response: maturity
  levels: {immature: 0, mature: 1}
  covariates:
    age: years
    length: continuous
  sampling_unit: haul
  sampling_weight: raising
  forecast: 1

retrospective: 3
