# A first look at the results. Too short to converge, and the run will say so.
sampler:
  warmup: 30
  draws: 60
  thin: 1
