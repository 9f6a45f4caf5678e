"""Elementary functions and small matrices, for the CPU's kernels."""
