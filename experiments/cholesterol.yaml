# Cholesterol over ten years in the Framingham study, with a mean-constrained mixture for the random intercepts and
# slopes: Bao (2016), Table 4.3. The data are downloaded on first use.
title: Framingham cholesterol, mixture random effects
seed: 1

data:
  dataset: cholesterol

model:
  kind: mixed
  response: cholesterol
  subject: subject
  fixed: age + sex + time
  random: time  # and an intercept
  effects: {kind: mean_constrained, components: 5}
