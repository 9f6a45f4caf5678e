"""Response families. The sampler needs a log likelihood and its first two derivatives in the predictor.

A family is one file. Its class is the plain PyTorch version, and the functions after it are the same likelihood for the
fused kernel, which `fused_families` chooses among by the family's code.
"""
