"""Hierarchical Gaussian process curves: Bao (2016), Chapter 3."""
