"""Multivariate ordinal probit regression, parametric or as a mixture (Bao 2016, Chapter 2)."""
