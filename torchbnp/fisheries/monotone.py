"""Curves that never fall with age."""

import numpy as np
import scipy  # its slow submodules load on first use

from torchbnp.data.structures.columns import Floats

FISH_AT_AN_EMPTY_AGE = 0.5


def never_falling(shares: Floats, counts: Floats) -> Floats:
    """The nearest such curves (isotonic regression), where each age counts as its fish do. shares: (..., age).

    So it is the ages with few fish that give way.
    """
    curves = shares.reshape(-1, shares.shape[-1]).copy()
    falls = (np.diff(curves) < 0).any(1)
    if falls.any():
        # Lifted clear of each other, all the curves make one call.
        lift = 2.0 * np.arange(falls.sum())[:, None]
        weights = np.tile(counts + FISH_AT_AN_EMPTY_AGE, len(lift))
        fitted = scipy.optimize.isotonic_regression((curves[falls] + lift).ravel(), weights=weights).x
        curves[falls] = (fitted.reshape(len(lift), -1) - lift).clip(0, 1)
    return curves.reshape(shares.shape)
