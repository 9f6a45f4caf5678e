# For a GPU, where more chains cost little more. Single precision is for cards with slow double precision.
sampler:
  chains: 64
precision: float32
