# Stock and recruitment of Japanese sardine under two feeding regimes: model M2 of Taddy and Kottas (2009), with their
# priors. The data, downloaded on first use, are assessment estimates for 1976 to 2019, not the paper's egg counts.
title: Japanese sardine
seed: 1

data:
  dataset: sardine

model:
  kind: markov_switching
  time: year
  response: log_success    # log(recruits / spawning biomass in tonnes)
  covariates: [log_stock]  # log(spawning biomass in tonnes)
  regimes:  # these years only centre the priors; every year's regime is estimated
    unfavourable: {periods: [[1988, 1991]]}
    favourable: {periods: rest}
  weights:
    concentration: {prior: gamma, shape: 2, rate: 0.2}
  truncation: 100
  forecast: 3
