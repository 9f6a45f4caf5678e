"""Where each regime is expected to lie, on the standard scale (the paper's Section 2.1). Loads no PyTorch."""

import numpy as np

from torchbnp.base.errors import InputError
from torchbnp.data.structures.columns import Floats, overridden
from torchbnp.data.structures.survey import Survey
from torchbnp.models.switching.settings import SwitchingSettings


def regime_moments(model: SwitchingSettings, series: Survey) -> tuple[Floats, Floats]:
    """Each regime's prior mean, (regime, column), and covariance, over all columns with the external ones last."""
    columns, size = series.columns, len(model.covariates) + 1
    pairs = list(zip(columns, series.recorded.T, strict=True))
    values = np.stack([column.to_standard(column.midpoints(recorded)) for column, recorded in pairs], 1)
    overall_mean, overall_variance = np.array([column.moments(recorded) for column, recorded in pairs], float).T
    slices = np.nanquantile(values[:, size - 1], (np.arange(len(model.regimes)) + 0.5) / len(model.regimes))
    allocation, means, covariances = _allocation(model, series), [], []
    for index, (name, regime) in enumerate(model.regimes.items()):
        mean, covariance = overall_mean.copy(), np.diag(overall_variance)
        if regime.periods is not None:
            own = values[allocation == index]
            complete = own[~np.isnan(own[:, :size]).any(1), :size]
            if len(complete) <= size or not _positive_definite(np.cov(complete.T).reshape(size, size)):
                raise InputError(
                    f"regimes.{name}.periods hold {len(complete)} complete row(s), which give no covariance; list at "
                    f"least {size + 1} that differ, or state 'mean' and 'variance' instead"
                )
            is_seen = ~np.isnan(own).all(0)
            mean[is_seen] = np.nanmean(own[:, is_seen], 0)
            covariance[:size, :size] = np.cov(complete.T)
        elif len(model.regimes) > 1:
            mean[size - 1] = slices[index]
        spread = np.sqrt(overridden(covariance.diagonal(), regime.variance, columns, 2) / covariance.diagonal())
        covariance = covariance * np.outer(spread, spread)
        if regime.covariance is not None:
            scales = np.array([column.scale for column in columns[:size]])
            covariance[:size, :size] = np.array(regime.covariance) / np.outer(scales, scales)
            if not _positive_definite(covariance[:size, :size]):
                raise InputError(f"regimes.{name}.covariance should be symmetric and positive definite")
        means.append(overridden(mean, regime.mean, columns, 1))
        covariances.append(covariance)
    return np.stack(means), np.stack(covariances)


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


def _positive_definite(matrix: Floats) -> bool:
    eigenvalues = np.linalg.eigvalsh(matrix)
    return np.allclose(matrix, matrix.T) and bool(eigenvalues[0] > 1e-12 * eigenvalues[-1])
