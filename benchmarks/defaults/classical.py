"""Each family's classical answer, and the rule by which a fit agrees with it."""

from collections.abc import Callable
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
import torch
from formulaic import model_matrix
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

HELD_OUT = 0.2

Fitter = Callable[[pd.DataFrame], Any]


class Figure(NamedTuple):
    """A comparison, and the range in which it counts as agreement."""

    value: float
    least: float = -np.inf
    most: float = np.inf

    @property
    def agrees(self) -> bool:
        return bool(self.least <= self.value <= self.most)


Figures = dict[str, Figure]


def kernel_density(model: Any, frame: pd.DataFrame, fitted: Fitter) -> Figures:
    """On a random fifth held out, the log score is not two standard errors below that of Scott's kernel density."""
    rows = frame[list(model.columns)].dropna().astype(float)
    held = rows.sample(frac=HELD_OUT, random_state=0)
    training = rows.drop(held.index)
    fit = fitted(training)
    if model.kind == "mixture":
        ours = fit.predictive_distribution().log_prob(torch.tensor(held.to_numpy())).numpy()
    else:
        ours = np.log(fit.density(values=held.iloc[:, 0])["mean"].to_numpy())
    gain = ours - stats.gaussian_kde(training.T).logpdf(held.T)
    return {"log score gained": Figure(gain.mean(), least=-2 * stats.sem(gain))}


def ordered_probit(model: Any, frame: pd.DataFrame, fitted: Fitter) -> Figures:
    """At ten evenly spaced rows, every level's probability is within a posterior sd of the maximum likelihood one."""
    ((name, outcome),) = model.outcomes.items()
    terms = model_matrix(model.formula, frame).drop(columns="Intercept").to_numpy(float)
    levels, copies = _level_numbers(frame[name], outcome.levels), frame[model.count] if model.count else 1
    classical = _probit(levels.repeat(copies), terms.repeat(copies, 0))
    rows = np.linspace(0, len(frame) - 1, 10).astype(int)
    ours = fitted(frame).cell_probabilities(frame.iloc[rows])
    gaps = (ours["mean"] - classical.predict(terms[rows]).ravel()) / ours["sd"]
    return {"largest gap in sds": Figure(gaps.abs().max(), most=1)}


def reml(model: Any, frame: pd.DataFrame, fitted: Fitter) -> Figures:
    """Fixed effects are within one of REML's standard errors. Their sds, and the model's, are within a factor of 2."""
    classical = smf.mixedlm(f"{model.response} ~ {model.fixed}", frame, model.random, groups=model.subject).fit()
    fit = fitted(frame)
    fixed, spreads = fit.fixed_effects().set_index("term"), fit.variance_components().set_index("parameter")["mean"]
    gaps = (fixed["mean"] - classical.fe_params) / classical.bse_fe
    variances = [classical.scale, *np.diag(classical.cov_re)]
    ratios = [*fixed["sd"] / classical.bse_fe, *spreads.filter(like="_sd") / np.sqrt(variances)]
    return {
        "largest gap in standard errors": Figure(gaps.abs().max(skipna=False), most=1),
        "farthest ratio of sds": Figure(_farthest_from_one(ratios), 1 / 2, 2),
    }


def local_level(model: Any, frame: pd.DataFrame, fitted: Fitter) -> Figures:
    """Beside a random walk with drift plus an AR(1), by maximum likelihood.

    The next value's mean is within half a predictive sd, and its sd within a factor of 1.5. The smoothed level is in
    the trend's 95% band in 80% of the periods.
    """
    series = frame[model.response].to_numpy()
    classical = sm.tsa.UnobservedComponents(series, "rwdrift", autoregressive=1).fit(disp=False, maxiter=500)
    fit, ahead = fitted(frame), classical.get_forecast(1)
    ours, trend = fit.forecast(1).iloc[0], fit.trend(0.95)
    inside = (trend["lower"] <= classical.level.smoothed) & (classical.level.smoothed <= trend["upper"])
    return {
        "forecast's gap in sds": Figure(abs(ours["mean"] - ahead.predicted_mean[0]) / ahead.se_mean[0], most=0.5),
        "ratio of its sds": Figure(ours["sd"] / ahead.se_mean[0], 1 / 1.5, 1.5),
        "share of levels in the band": Figure(inside.mean(), least=0.8),
    }


def markov_switching(model: Any, frame: pd.DataFrame, fitted: Fitter) -> Figures:
    """Where two normal regimes by maximum likelihood are 90% sure, the likelier regime is theirs in 85% of periods."""
    # Standardised, since statsmodels starts one regime at a mean of zero.
    normal = sm.tsa.MarkovRegression(stats.zscore(frame[model.response].to_numpy()), 2, switching_variance=True)
    classical = normal.fit(disp=False, em_iter=50).smoothed_marginal_probabilities
    ours = fitted(frame).regime_probabilities()["probability"].to_numpy().reshape(-1, 2)
    sure = classical.max(1) > 0.9
    same = max(np.mean(ours[sure][:, names].argmax(1) == classical[sure].argmax(1)) for names in permutations(range(2)))
    return {"share of periods alike": Figure(same, least=0.85)}


def mean_curve(model: Any, frame: pd.DataFrame, fitted: Fitter) -> Figures:
    """At every position, the population curve is within two standard errors of the subjects' mean."""
    classical = frame.groupby(model.position)[model.response].agg(["mean", "sem"])
    ours = fitted(frame).population_curve(positions=classical.index)["mean"].to_numpy()
    return {
        "largest gap in standard errors": Figure(((ours - classical["mean"]) / classical["sem"]).abs().max(), most=2)
    }


def yearly_probit(model: Any, frame: pd.DataFrame, fitted: Fitter) -> Figures:
    """Over the rows and levels, the probabilities are on average within 0.06 of each period's own ordered probit."""
    fit, rows, gaps = fitted(frame), frame.dropna(subset=[model.response, *model.covariates]), []
    for _, period in rows.groupby(model.time):
        terms = stats.zscore(period[list(model.covariates)].to_numpy(float))
        classical = _probit(_level_numbers(period[model.response], model.levels), terms).predict(terms)
        gaps.append(np.abs(fit.predict(period)["mean"].to_numpy() - classical.ravel()))
    return {"mean gap in probability": Figure(np.concatenate(gaps).mean(), most=0.06)}


RULES: dict[str, Callable[[Any, pd.DataFrame, Fitter], Figures]] = {
    "mixture": kernel_density,
    "mean_constrained": kernel_density,
    "probit": ordered_probit,
    "mixed": reml,
    "trend": local_level,
    "markov_switching": markov_switching,
    "curves": mean_curve,
    "dynamic_ordinal": yearly_probit,
}


def _level_numbers(codes: pd.Series, levels: Any) -> np.ndarray:
    groups = levels.values() if isinstance(levels, dict) else [[code] for code in levels or sorted(set(codes))]
    return codes.map({code: number for number, group in enumerate(groups) for code in group}).to_numpy()


def _probit(levels: np.ndarray, terms: np.ndarray) -> Any:
    return OrderedModel(levels, terms, distr="probit").fit(method="bfgs", maxiter=1000, disp=False)


def _farthest_from_one(ratios: list[float]) -> float:
    return ratios[int(np.abs(np.log(ratios)).argmax())]
