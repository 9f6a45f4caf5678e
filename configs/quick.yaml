# A first look at the results. Too short to converge, and the run will say so.
sampler:
  warmup: 40
  draws: 100
  thin: 1
