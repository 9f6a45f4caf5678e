# For a GPU with a given number of chains, in place of as many as fill it.
# Single precision is for cards with slow double precision.
sampler:
  chains: 64
precision: float32
