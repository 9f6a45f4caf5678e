# As sardine.yaml, with the winter Pacific decadal oscillation as an external covariate: model M3 of Taddy and Kottas
# (2009), with their priors. The index is missing for 2019, and is integrated out there.
title: Japanese sardine and the Pacific decadal oscillation
seed: 1

data:
  dataset: sardine

model:
  kind: markov_switching
  time: year
  response: log_success    # log(recruits / spawning biomass in tonnes)
  covariates: [log_stock]  # log(spawning biomass in tonnes)
  external: [pdo]          # the mean of November to March
  regimes:  # these years only centre the priors; every year's regime is estimated
    unfavourable: {periods: [[1988, 1991]], mean: {pdo: -0.44}, variance: {pdo: 0.26}}
    favourable: {periods: rest, mean: {pdo: 0.73}, variance: {pdo: 0.26}}
  priors:  # one precision for the index in both regimes, ~ Gamma(0.5, rate 0.125)
    external_covariance: common
    external_df: 1
    external_variance: {pdo: 0.25}
  weights:
    concentration: {prior: gamma, shape: 2, rate: 0.2}
  truncation: 100
  forecast: 3
  # future: {log_stock: [14.3], pdo: [-0.5]}  # forecast given these values for 2020
