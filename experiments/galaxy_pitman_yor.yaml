# A Pitman–Yor mixture with both parameters unknown, for the velocities of 82 galaxies: Griffin (2016), Section 5.1.
title: Galaxy velocities, Pitman–Yor
seed: 1

data:
  dataset: galaxy  # in units of 10,000 km/s

model:
  kind: mixture
  columns: [velocity]
  weights:
    kind: pitman_yor
    concentration: {prior: gamma, shape: 1, rate: 1}
    discount: {prior: uniform, lower: 0, upper: 1}
  component:  # mean ~ N(sample mean, 10) and precision ~ Gamma(3, rate 0.2 × sample variance)
    mean_variance: {velocity: 10}
    df: 6
    variance_share: 0.1
    hyperpriors: false
  truncation: 20  # the level to start from
  truncation_method: renormalised

sampler:  # 50 chains × 200 draws make 10,000 particles
  chains: 50
  warmup: 25
  draws: 200
  thin: 45
  adaptive:
    tolerance: 1e-5
