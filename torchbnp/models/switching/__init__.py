"""Markov switching Dirichlet process regression (Taddy and Kottas 2009)."""
