# The plain PyTorch operations in place of the fused kernels: no compilation, but much slower.
kernels: reference
