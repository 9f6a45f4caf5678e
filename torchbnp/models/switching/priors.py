"""From the settings and the data to each regime's priors, on the standard scale (the paper's Section 2.1)."""

import numpy as np
import torch
from torch import Tensor

from torchbnp.components.covariances import CovariancePrior
from torchbnp.components.normal import overridden
from torchbnp.data.structures.survey import Survey
from torchbnp.errors import InputError
from torchbnp.models.switching.external import ExternalPrior
from torchbnp.models.switching.settings import SwitchingSettings


def regime_moments(model: SwitchingSettings, series: Survey) -> tuple[Tensor, Tensor]:
    """Each regime's prior mean, (regime, column), and covariance, over all columns with the external ones last."""
    columns, size = series.columns, len(model.covariates) + 1
    pairs = list(zip(columns, series.recorded.T, strict=True))
    values = np.stack([column.to_standard(column.midpoints(recorded)) for column, recorded in pairs], 1)
    overall_mean, overall_variance = torch.tensor([column.moments(recorded) for column, recorded in pairs]).double().T
    slices = np.nanquantile(values[:, size - 1], (np.arange(len(model.regimes)) + 0.5) / len(model.regimes))
    allocation, means, covariances = _allocation(model, series), [], []
    for index, (name, regime) in enumerate(model.regimes.items()):
        mean, covariance = overall_mean.clone(), overall_variance.diag()
        if regime.periods is not None:
            own = torch.from_numpy(values[allocation == index])
            complete = own[~own[:, :size].isnan().any(1), :size]
            if len(complete) <= size or not _positive_definite(complete.T.cov().reshape(size, size)):
                raise InputError(
                    f"regimes.{name}.periods hold {len(complete)} complete row(s), which give no covariance; list at "
                    f"least {size + 1} that differ, or state 'mean' and 'variance' instead"
                )
            mean = torch.where(own.isnan().all(0), mean, own.nanmean(0))
            covariance[:size, :size] = complete.T.cov()
        elif len(model.regimes) > 1:
            mean[size - 1] = slices[index]
        spread = (overridden(covariance.diagonal(), regime.variance, columns, 2) / covariance.diagonal()).sqrt()
        covariance = covariance * spread.outer(spread)
        if regime.covariance is not None:
            scales = mean.new_tensor([column.scale for column in columns[:size]])
            covariance[:size, :size] = mean.new_tensor(regime.covariance) / scales.outer(scales)
            if not _positive_definite(covariance[:size, :size]):
                raise InputError(f"regimes.{name}.covariance should be symmetric and positive definite")
        means.append(overridden(mean, regime.mean, columns, 1))
        covariances.append(covariance)
    return torch.stack(means), torch.stack(covariances)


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


def _allocation(model: SwitchingSettings, series: Survey) -> np.ndarray:
    """Each row's prior regime, or −1."""
    when, names = series.times[series.period], list(model.regimes)
    allocation = np.full(len(series), -1)
    for index, regime in enumerate(model.regimes.values()):
        for start, stop in regime.periods if isinstance(regime.periods, list) else []:
            inside = series.rows_between(start, stop)
            if (taken := inside & (allocation >= 0) & (allocation != index)).any():
                both = f"'{names[allocation[taken][0]]}' and '{names[index]}'"
                raise InputError(f"regimes: {model.time} {when[taken][0]} is among the periods of both {both}")
            allocation[inside] = index
    for index, regime in enumerate(model.regimes.values()):
        if regime.periods == "rest":
            allocation[allocation < 0] = index
    return allocation


def _positive_definite(matrix: Tensor) -> bool:
    eigenvalues = torch.linalg.eigvalsh(matrix)
    return torch.allclose(matrix, matrix.T) and bool(eigenvalues[0] > 1e-12 * eigenvalues[-1])
