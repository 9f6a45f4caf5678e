# 2,034 female Pacific hake staged by histology, from NOAA's Northwest Fisheries Science Center, downloaded on first
# use. It writes the ogive as the files that an assessment reads. For a survey of your own, change `data` and the names.
title: Pacific hake maturity
seed: 1

data:
  dataset: hake

model:
  kind: maturity
  time: year
  response: maturity
  levels: {immature: 0, mature: 1}
  covariates:
    age: years
    length: continuous
  sampling_unit: haul  # the source numbers no hauls; this is one platform, day and degree of latitude

exports:
  plus_group: 15
