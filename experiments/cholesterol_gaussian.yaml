# The baseline for cholesterol.yaml, with normal random effects. To weigh the two: torchbnp compare runs/ONE runs/OTHER
title: Framingham cholesterol, Gaussian random effects
seed: 1

data:
  dataset: cholesterol

model:
  kind: mixed
  response: cholesterol
  subject: subject
  fixed: age + sex + time
  random: time  # and an intercept
  effects: gaussian
