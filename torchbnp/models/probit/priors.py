"""Each outcome's prior, on the scale on which its outer cut-offs or its extremes are 0 and 1."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from torchbnp.data.structures.columns import Column, Floats
from torchbnp.models.probit.data import Observations
from torchbnp.models.probit.settings import Priors

SPREAD = 2.5  # of a coefficient, in sds of the latent value
LEAST_VARIANCE = 1e-8  # for an outcome that its terms fit exactly


class OutcomePrior(NamedTuple):
    intercept: float
    coefficient_sd: float
    variance: float


def outcome_priors(priors: Priors, data: Observations) -> list[OutcomePrior]:
    found = []
    for column, design, recorded in zip(data.outcomes.columns, data.designs, data.outcomes.recorded.T, strict=True):
        seen = ~np.isnan(recorded)
        if len(column.labels) == 2:
            found.append(OutcomePrior(0.0, SPREAD * (priors.coefficient_sd or 1), 1.0))
            continue
        if column.is_ordinal:
            default = _from_shares(column, recorded[seen])
        else:
            default = _from_residuals(column.to_standard(recorded[seen]), design.matrix(data.covariates)[seen])
        given = priors.model_dump(include=set(OutcomePrior._fields), exclude_none=True)
        found.append(default._replace(**given))
    return found


def _from_shares(column: Column, levels: Floats) -> OutcomePrior:
    """About the normal that gives the first and last levels their shares."""
    counts = np.bincount(levels.astype(int), minlength=len(column.labels)) + 0.5
    first, last = ndtri(counts[0] / counts.sum()), -ndtri(counts[-1] / counts.sum())
    sd = 1 / (last - first)
    return OutcomePrior(-sd * first, SPREAD * sd, sd**2 / 4)


def _from_residuals(values: Floats, terms: Floats) -> OutcomePrior:
    """A variance from the range would swamp the errors of an outcome that its terms predict well."""
    residuals = values - terms @ np.linalg.lstsq(terms, values)[0]
    variance = residuals @ residuals / (len(values) - terms.shape[1]) if len(values) > terms.shape[1] else values.var()
    return OutcomePrior(0.5, 1.0, max(variance, LEAST_VARIANCE))
