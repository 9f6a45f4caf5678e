"""The von Bertalanffy growth curve, as the parametric yardstick that fisheries scientists know."""

import numpy as np
import scipy  # its slow submodules load on first use

from torchbnp.data.structures.columns import Floats

FEWEST_AGES = 4  # distinct ones: the curve has three parameters


def fit_von_bertalanffy(ages: Floats, lengths: Floats, at: Floats) -> Floats:
    """The least-squares curve L∞ (1 − exp(−k (age − t₀))) at the ages `at`; NaN if there are too few ages.

    Given k the curve is linear in its other parameters, so only k is searched for, and no starting value is needed.
    """
    complete = ~np.isnan(ages + lengths)
    ages, lengths = ages[complete], lengths[complete]
    if len(np.unique(ages)) < FEWEST_AGES:
        return np.full(len(at), np.nan)

    def curve(log_rate: float, where: Floats) -> Floats:
        def design(values: Floats) -> Floats:
            return np.stack([np.ones_like(values), np.expm1(-np.exp(log_rate) * (values - ages.min()))], 1)

        return design(where) @ np.linalg.lstsq(design(ages), lengths)[0]

    best = scipy.optimize.minimize_scalar(
        lambda log_rate: np.square(curve(log_rate, ages) - lengths).sum(), bounds=(-8, 1.5)
    )
    return curve(best.x, at)
