"""Elementary functions for kernels."""
