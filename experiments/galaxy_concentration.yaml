# A Dirichlet process mixture with an unknown concentration, for the velocities of 82 galaxies: Griffin (2016), Section 5.1.
title: Galaxy velocities, unknown concentration
seed: 1

data:
  dataset: galaxy  # in units of 10,000 km/s

model:
  kind: mixture
  columns: [velocity]
  weights:
    kind: dirichlet
    concentration: {prior: gamma, shape: 1, rate: 1}
  component:  # mean ~ N(sample mean, 10) and precision ~ Gamma(3, rate 0.2 × sample variance)
    mean_variance: {velocity: 10}
    df: 6
    variance_share: 0.1
    hyperpriors: false
  truncation: 10  # the level to start from
  truncation_method: renormalised

sampler:  # 80 chains × 125 draws make 10,000 particles
  chains: 80
  warmup: 15
  draws: 125
  thin: 10
  adaptive:
    tolerance: 1e-5
