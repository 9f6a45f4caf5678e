"""Choosing how many stick-breaking components to keep."""

import numpy as np
from scipy import special

from torchbnp.errors import InputError

MOST_COMPONENTS = 1000
_QUADRATURE_POINTS = 20_000


def expected_remainder(components: int, concentration: float | tuple[float, float]) -> float:
    """The prior mean weight of a Dirichlet process beyond its first `components` sticks: E (α / (α + 1))^N.

    The concentration α is a number, or the (shape, scale) of its inverse gamma prior.
    """
    return float(np.mean(_mean_share_left(concentration) ** components))


def truncation_level(concentration: float | tuple[float, float], tolerance: float = 1e-3) -> int:
    """The fewest components whose `expected_remainder` is at most `tolerance`."""
    share = _mean_share_left(concentration)
    for components in range(2, MOST_COMPONENTS + 1):
        if np.mean(share**components) <= tolerance:
            return components
    raise InputError(
        f"a concentration of {concentration} needs over {MOST_COMPONENTS} components to leave a weight of {tolerance}"
    )


def _mean_share_left(concentration: float | tuple[float, float]) -> np.ndarray:
    """α / (α + 1) at evenly spaced quantiles of α."""
    if np.min(concentration) <= 0:
        raise InputError(f"the concentration, or its shape and scale, should be positive, got {concentration}")
    if isinstance(concentration, int | float):
        return np.array([concentration / (concentration + 1)])
    shape, scale = concentration
    return scale / (scale + special.gammaincinv(shape, (np.arange(_QUADRATURE_POINTS) + 0.5) / _QUADRATURE_POINTS))
