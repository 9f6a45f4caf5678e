"""Rules for integrals in one dimension."""

import functools

import numpy as np


@functools.cache
def legendre(nodes: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The Gauss–Legendre rule on [0, 1]."""
    places, shares = np.polynomial.legendre.leggauss(nodes)
    return tuple(((places + 1) / 2).tolist()), tuple((shares / 2).tolist())
