"""Prior correlations of the autoregressive stick-breaking weights (DeYoreo and Kottas, equations 3 and 4).

Both equations as printed are 0/0 at a lag correlation of 1. Here the common factor is cancelled.
"""

import math

from torchbnp.base.errors import InputError


def stick_correlation(concentration: float, persistence: float, lag: int = 1) -> float:
    """The correlation of one stick's proportion in two periods `lag` apart.

    concentration: of the Dirichlet process.
    persistence: the autocorrelation φ of the normal series behind each stick.
    lag: the periods between the two.

    Returns a float.

    >>> torchbnp.stick_correlation(1.0, 0.9)
    """
    mean = concentration / (concentration + 1)
    variance = mean / ((concentration + 1) * (concentration + 2))
    return (_cross_moment(concentration, persistence, lag) - mean**2) / variance


def weight_correlation(concentration: float, persistence: float, component: int = 1, lag: int = 1) -> float:
    """The correlation of one component's weight in two periods `lag` apart. Components count from 1.

    concentration: of the Dirichlet process.
    persistence: the autocorrelation φ of the normal series behind each stick.
    component: its number.
    lag: the periods between the two.

    Returns a float.

    >>> torchbnp.weight_correlation(1.0, 0.9, 1)
    """
    if component < 1:
        raise InputError(f"components count from 1, got {component}")

    def covariance(periods_apart: int) -> float:
        left = _cross_moment(concentration, persistence, periods_apart)
        mean = concentration / (concentration + 1)
        return left ** (component - 1) * (1 - 2 * mean + left) - (mean ** (component - 1) * (1 - mean)) ** 2

    return covariance(lag) / covariance(0)


def distribution_correlation(concentration: float, persistence: float, lag: int = 1) -> float:
    """The correlation of G_t(A) and G_{t+lag}(A), for any set A, when the atoms are common to all periods.

    It is Σ E(p_{l,t} p_{l,t+lag}) over Σ E(p_{l,t}²), since the atoms' factor G_0(A)(1 − G_0(A)) cancels.

    concentration: of the Dirichlet processes.
    persistence: the autocorrelation φ of the normal series behind each stick.
    lag: the periods between the two distributions.

    Returns a float.

    >>> torchbnp.distribution_correlation(1.0, 0.9)
    """
    left = _cross_moment(concentration, persistence, lag)
    return (concentration + 1) * (1 - 2 * concentration / (concentration + 1) + left) / (1 - left)


def _cross_moment(concentration: float, persistence: float, lag: int) -> float:
    """E(β_t β_{t+lag}), where β is the share that a stick leaves."""
    if concentration <= 0 or not -1 <= persistence <= 1:
        raise InputError(f"need concentration > 0 and persistence in [-1, 1], got {concentration} and {persistence}")
    correlation = persistence ** abs(lag)
    return math.sqrt(concentration**3 / ((concentration + 2) * ((concentration + 1) ** 2 - correlation**2)))
