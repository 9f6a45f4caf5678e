# A first look at the results. Too short to converge, and the run will say so.
sampler:
  warmup: 60
  draws: 150
  thin: 1
