"""The usual analysis, to set beside ours: in each period, a logistic regression of being past the first level."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.separation import separating_direction
from torchbnp.data.structures.survey import Survey


@dataclass(frozen=True)
class Logistic:
    """Of covariates on the standard scale, which keeps the fit well conditioned in any units."""

    coefficients: Floats  # the intercept first
    covariance: Floats

    @classmethod
    def fitted(cls, covariates: Floats, levels: Floats) -> "Logistic | None":
        """To the complete rows. None where the likelihood has no maximum, as when the two classes do not overlap."""
        from statsmodels.genmod.families import Binomial
        from statsmodels.genmod.generalized_linear_model import GLM

        complete = ~np.isnan(covariates).any(1) & ~np.isnan(levels)
        design, past_first = np.column_stack([np.ones(len(levels)), covariates])[complete], levels[complete] > 0
        if past_first.all() or not past_first.any() or np.linalg.matrix_rank(design) < design.shape[1]:
            return None
        if design.shape[1] > 1 and separating_direction(design[:, 1:], past_first.astype(float)).any():
            return None
        fit = GLM(past_first.astype(float), design, Binomial()).fit()
        return cls(fit.params, fit.cov_params()) if fit.converged else None

    def log_odds(self, covariates: Floats) -> Floats:
        return self.coefficients[0] + covariates @ self.coefficients[1:]

    def threshold(self, probability: float, interval: float) -> Floats:
        """Where a rising curve of one covariate reaches the probability, with its delta-method interval."""
        intercept, slope = self.coefficients
        if slope <= 0:
            return np.full(3, np.nan)
        estimate = (special.logit(probability) - intercept) / slope
        gradient = np.array([1, estimate]) / slope
        reach = special.ndtri((1 + interval) / 2) * np.sqrt(gradient @ self.covariance @ gradient)
        return estimate + reach * np.array([0, -1, 1])


def beside_ogive(ogive: pd.DataFrame, survey: Survey, age: str) -> pd.DataFrame:
    fits, fitted = _by_period(survey, [age]), np.full(len(ogive), np.nan)
    for time, rows in ogive.groupby("time", sort=False).indices.items():
        if fit := fits[time]:
            ages = _standard(survey, age, ogive["age"].to_numpy()[rows] + 0.5)
            fitted[rows] = special.expit(fit.log_odds(ages[:, None]))
    return ogive.assign(logistic=fitted)


def beside_thresholds(thresholds: pd.DataFrame, survey: Survey, covariate: str, interval: float) -> pd.DataFrame:
    """Ages are on the exact scale. As with ours, an estimate beyond the data is not given."""
    fits, found = _by_period(survey, [covariate]), np.full((len(thresholds), 3), np.nan)
    values = survey.midpoints(covariate)
    for row, (time, probability) in enumerate(zip(thresholds["time"], thresholds["probability"], strict=True)):
        if fit := fits[time]:
            found[row] = np.nanmean(values) + np.nanstd(values) * fit.threshold(probability, interval)
    found[(found[:, 0] < np.nanmin(values)) | (found[:, 0] > np.nanmax(values))] = np.nan
    return thresholds.assign(logistic=found[:, 0], logistic_lower=found[:, 1], logistic_upper=found[:, 2])


def holdout_scores(training: Survey, held: Survey, past_first: Floats) -> dict[str, float]:
    """Ours, `past_first`, against the regressions' on all covariates, for the rows that they can predict."""
    names = [column.name for column in training.columns[:-1]]
    fits, covariates = _by_period(training, names), _covariates(training, held, names)
    log_odds = np.full(len(held), np.nan)
    for labels, rows in held.groups():
        if fit := fits[labels["time"]]:
            log_odds[rows] = fit.log_odds(covariates[rows])
    scored = ~np.isnan(log_odds)
    if not scored.any():
        return {"holdout_binary_rows": 0}
    happened = held.recorded[scored, -1] > 0
    ours = np.log(np.where(happened, past_first[scored], 1 - past_first[scored]))
    theirs = special.log_expit(np.where(happened, 1, -1) * log_odds[scored])
    return {
        "holdout_binary_rows": int(scored.sum()),
        "holdout_binary_log_score": float(ours.mean()),
        "holdout_logistic_log_score": float(theirs.mean()),
        "holdout_binary_difference_se": float(pd.Series(ours - theirs).sem()),
    }


def _by_period(survey: Survey, names: list[str]) -> dict[object, Logistic | None]:
    covariates, levels = _covariates(survey, survey, names), survey.recorded[:, -1]
    return {labels["time"]: Logistic.fitted(covariates[rows], levels[rows]) for labels, rows in survey.groups()}


def _covariates(fitted: Survey, rows: Survey, names: list[str]) -> Floats:
    """An ordinal covariate enters as the number of its level."""
    columns = [_standard(fitted, name, rows.midpoints(name)) for name in names]
    return np.stack(columns, 1) if columns else np.empty((len(rows), 0))


def _standard(survey: Survey, name: str, values: Floats) -> Floats:
    seen = survey.midpoints(name)
    return (values - np.nanmean(seen)) / (np.nanstd(seen) or 1.0)
