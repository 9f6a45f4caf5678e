"""Components that are regressions of one response, under a prior that follows the data."""

import numpy as np
import torch

from torchbnp.components.bases import IndependentBase
from torchbnp.components.covariances import CovariancePrior
from torchbnp.components.means import CommonMeans
from torchbnp.components.regression import Layout, RegressionFamily
from torchbnp.data.structures.design import Design
from torchbnp.data.structures.regression import RegressionData
from torchbnp.ops.rows.layout import Rows

LEAST_VARIANCE = 1e-8  # for a response that its terms fit exactly


def build_regressions(design: Design, data: RegressionData, slope_sd: float) -> RegressionFamily:
    """y ~ N(xᵀβ_k, σ_k²) in component k, on the standard scale. The response may be rounded or censored.

    The base measure is learned. It centres on no slopes, give or take `slope_sd`, and on half the variance about one
    regression. The family records `coefficients` and `covariances`.
    """
    terms = design.matrix(data.frame)
    size = len(design.terms)
    lower, upper = (torch.from_numpy(np.hstack([terms, bound]).T)[None] for bound in data.response.intervals())
    rows = Rows.from_bounds(lower, upper, torch.zeros(len(terms), dtype=torch.int64), 1)
    values = data.response.columns[0].to_standard(data.response.recorded[:, 0])
    variance = max((values - terms @ np.linalg.lstsq(terms, values)[0]).var(), LEAST_VARIANCE)
    spread = torch.from_numpy(np.where(design.intercept, 1.0, slope_sd**2))
    means = CommonMeans(torch.from_numpy(design.intercept * values.mean()), spread, size + 2.0, spread)
    covariances = CovariancePrior(4.0, 2.0, spread.new_tensor([variance]), torch.zeros(1, dtype=torch.bool))
    layout = Layout(torch.zeros(size, dtype=torch.int64), torch.arange(size), 1, size)
    return RegressionFamily(IndependentBase(means, True), covariances, layout, rows)
