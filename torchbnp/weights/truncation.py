"""Choosing how many stick-breaking components to keep."""

import numpy as np
import scipy  # its slow submodules load on first use

from torchbnp.base.errors import InputError

MOST_COMPONENTS = 1000
_QUADRATURE_POINTS = 20_000
_BOUND_DRAWS = 100_000


def truncation_level(concentration: float | tuple[float, float], tolerance: float = 1e-3) -> int:
    """The fewest components N that leave a Dirichlet process a prior mean weight, E (α / (α + 1))^N, of `tolerance`.

    The concentration α is a number, or the (shape, scale) of its inverse gamma prior.

    concentration: of the Dirichlet process.
    tolerance: the weight to leave beyond them.

    Returns an integer.

    >>> torchbnp.truncation_level(1.0)
    """
    share = _mean_share_left(concentration)
    for components in range(2, MOST_COMPONENTS + 1):
        if np.mean(share**components) <= tolerance:
            return components
    raise InputError(
        f"a concentration of {concentration} needs over {MOST_COMPONENTS} components to leave a weight of {tolerance}"
    )


def truncation_error_bound(rows: int, components: int, concentration: float, discount: float = 0.0) -> float:
    """Ishwaran and James's bound on the L1 distance between the data's marginal densities with and without truncation.

    It is 4 (1 − E (1 − R)^rows), where R is the weight of the last of `components` Pitman–Yor components. Large values
    of R are rare and dominate, so the mean is taken over draws weighted by R, with a Monte Carlo error of about 1%.

    rows: their number.
    components: the truncation level.
    concentration: of the Dirichlet process.
    discount: of the Pitman–Yor process.

    Returns a float.

    >>> torchbnp.truncation_error_bound(100, 20, 1.0)
    """
    if rows < 1 or components < 2 or not 0 <= discount < 1 or concentration <= -discount:
        raise InputError("need rows ≥ 1, components ≥ 2, a discount in [0, 1) and a concentration above −discount")
    shapes = concentration + discount * np.arange(1, components)
    rng, remainder = np.random.default_rng(0), np.ones(_BOUND_DRAWS)
    for shape in shapes:
        remainder *= rng.beta(shape + 1, 1 - discount, _BOUND_DRAWS)
    remainder = remainder.clip(1e-300, 1 - 1e-16)
    ratio = -np.expm1(rows * np.log1p(-remainder)) / remainder
    return float(4 * min(1, np.prod(shapes / (shapes + 1 - discount)) * ratio.mean()))


def _mean_share_left(concentration: float | tuple[float, float]) -> np.ndarray:
    """α / (α + 1) at evenly spaced quantiles of α."""
    if np.min(concentration) <= 0:
        raise InputError(f"the concentration, or its shape and scale, should be positive, got {concentration}")
    if isinstance(concentration, int | float):
        return np.array([concentration / (concentration + 1)])
    shape, scale = concentration
    return scale / (
        scale + scipy.special.gammaincinv(shape, (np.arange(_QUADRATURE_POINTS) + 0.5) / _QUADRATURE_POINTS)
    )
