"""How time and memory grow, and what the threads, the kernels and the runner gain or cost."""
