"""From the settings and the data to each regime's priors, on the standard scale (the paper's Section 2.1)."""

import numpy as np
import torch
from torch import Tensor

from torchbnp.components.covariances import CovariancePrior
from torchbnp.data.structures.columns import overridden
from torchbnp.data.structures.survey import Survey
from torchbnp.models.switching.external import ExternalPrior
from torchbnp.models.switching.settings import SwitchingSettings


def covariance_prior(model: SwitchingSettings, series: Survey) -> CovariancePrior:
    size, priors = len(model.covariates) + 1, model.priors
    df = priors.df or 2.0 * (size + 1)
    default = torch.full((size,), 1 / (df - size - 1), dtype=torch.float64)
    scale = overridden(default, priors.variance, series.columns[:size], 2) * (df - size - 1)
    return CovariancePrior(df, priors.scale_df or 2.0 * (size + 1), scale, torch.zeros(size, dtype=torch.bool))


def external_prior(model: SwitchingSettings, series: Survey, means: Tensor, variances: Tensor) -> ExternalPrior:
    """means and variances: of each regime's mean, (regime, external column)."""
    count, priors = len(model.external), model.priors
    pairs = list(zip(series.columns, series.recorded.T, strict=True))[-count:]
    halves = means.new_tensor([column.moments(recorded)[1] / 2 for column, recorded in pairs])
    df = priors.external_df or count + 2.0
    scale = df * overridden(halves, priors.external_variance, series.columns[-count:], 2)
    covariances = CovariancePrior(df, np.inf, scale, torch.zeros(count, dtype=torch.bool))
    return ExternalPrior(means, variances, covariances, priors.external_covariance == "common")
