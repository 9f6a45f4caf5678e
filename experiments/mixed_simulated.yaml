# The simulation of Bao (2016), Section 4.3: random intercepts and slopes from two clusters, with weights 0.7 and 0.3.
# For its other design, with equal weights, add --set model.response=equal
title: Two clusters of random effects
seed: 1

data:
  simulator: random_effects
  seed: 1

model:
  kind: mixed
  response: unequal
  subject: subject
  fixed: time
  random: time
  effects: {kind: mean_constrained, components: 5}
