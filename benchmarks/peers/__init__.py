"""torchbnp beside bayesm, JAGS and NumPyro, on one model and one prior."""
