# For a final analysis: more chains, each with more sweeps between its draws.
sampler:
  chains: 8
  warmup: 100
  draws: 1000
  thin: 50
