# Repeated ratings: each voter placed Clinton, Dole and themselves on a scale of seven levels.
# For a yes-or-no response set response_type to binary; for a detection limit, to {type: continuous, left_censored: 0.5}
title: Placing the candidates from left to right
seed: 1

data:
  dataset: placements

model:
  kind: mixed
  formula: left_right ~ placed * party + (1 | voter)
  response_type: ordinal
