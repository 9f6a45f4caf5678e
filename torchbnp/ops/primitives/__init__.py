"""What kernels are made of: arithmetic, random numbers, the normal distribution, and sums over a chain's lanes."""
