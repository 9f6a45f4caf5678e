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
from scipy import optimize, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_hess

from benchmarks.defaults.likelihood import Likelihood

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
    training, held = _split(frame[list(model.columns)].astype(float))
    fit = fitted(training)
    if model.kind == "mixture":
        ours = fit.predictive_distribution().log_prob(torch.tensor(held.to_numpy())).numpy()
    else:
        ours = np.log(fit.density(values=held.iloc[:, 0])["mean"].to_numpy())
    return _gain(ours - stats.gaussian_kde(training.T).logpdf(held.T))


def independent_margins(model: Any, frame: pd.DataFrame, fitted: Fitter) -> Figures:
    """Likewise, against independent kernel densities, negative binomials and shares."""
    training, held = _split(frame[list(model.columns)])
    classical = np.zeros(len(held))
    for name, column in model.columns.items():
        if column.type == "nominal":
            classical += np.log(held[name].map(training[name].value_counts(normalize=True)).to_numpy(float))
        elif column.type == "count" and training[name].var() <= training[name].mean():
            classical += stats.poisson(training[name].mean()).logpmf(held[name])  # the negative binomial's limit
        elif column.type == "count":
            log_mean, dispersion = smf.negativebinomial(f"{name} ~ 1", training).fit(disp=False).params
            classical += stats.nbinom(1 / dispersion, 1 / (1 + dispersion * np.exp(log_mean))).logpmf(held[name])
        else:
            classical += stats.gaussian_kde(training[name]).logpdf(held[name])
    return _gain(_log_densities(fitted(training), held) - classical)


def least_squares(model: Any, frame: pd.DataFrame, fitted: Fitter) -> Figures:
    """Likewise, against the t predictive of a linear regression, or of a one-way analysis of variance."""
    is_grouped = model.kind == "mixture"
    response = next(iter(model.columns)) if is_grouped else model.response
    training, held = _split(frame[model.column_names()])
    line = smf.ols(f"{response} ~ {f'C({model.group})' if is_grouped else model.formula}", training).fit()
    ahead, fit = line.get_prediction(held), fitted(training)
    classical = stats.t(line.df_resid, ahead.predicted_mean, ahead.se_obs).logpdf(held[response])
    if is_grouped:
        return _gain(_log_densities(fit, held) - classical)
    return _gain(
        fit.predictive_distribution(held).log_prob(torch.tensor(held[[response]].to_numpy())).numpy() - classical
    )


def ordered_probit(model: Any, frame: pd.DataFrame, fitted: Fitter) -> Figures:
    """At ten evenly spaced rows, every level's probability is within a posterior sd of the maximum likelihood one."""
    ((name, outcome),) = model.outcomes.items()
    terms = model_matrix(model.formula, frame).drop(columns="Intercept").to_numpy(float)
    terms = np.sqrt(len(terms)) * np.linalg.qr(terms - terms.mean(0)).Q  # the same fit, which BFGS then finds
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


def reml_of_factors(model: Any, frame: pd.DataFrame, fitted: Fitter) -> Figures:
    """As `reml`, for random intercepts of several factors. The sds are compared in order of size."""
    labels = {
        f"factor{number}": frame[factor.name.split(":")].astype(str).agg(":".join, axis=1)
        for number, factor in enumerate(model._factors)
    }
    classical = smf.mixedlm(
        f"{model.response} ~ {model.fixed}", frame.assign(**labels), groups=np.ones(len(frame)),
        vc_formula={name: f"0 + C({name})" for name in labels},
    ).fit()  # fmt: skip
    fit = fitted(frame)
    gaps = (fit.fixed_effects().set_index("term")["mean"] - classical.fe_params) / classical.bse_fe
    ratios = np.sort(fit.variance_components()["mean"]) / np.sqrt(np.sort([classical.scale, *classical.vcomp]))
    return {
        "largest gap in standard errors": Figure(gaps.abs().max(skipna=False), most=1),
        "farthest ratio of sds": Figure(_farthest_from_one(list(ratios)), 1 / 2, 2),
    }


def quadrature_probit(model: Any, frame: pd.DataFrame, fitted: Fitter) -> Figures:
    """The slopes are within a standard error of maximum likelihood, with intercepts integrated out by quadrature."""
    terms = model_matrix(model.fixed, frame).drop(columns="Intercept")
    level, group = _level_numbers(frame[model.response], None), pd.factorize(frame[model._factors[0].name])[0]
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def negative_log_likelihood(values: np.ndarray) -> float:
        slopes, (log_sd, first), log_gaps = np.split(values, [terms.shape[1], terms.shape[1] + 2])
        edges = np.concatenate([[-np.inf], np.cumsum([first, *np.exp(log_gaps)]), [np.inf]])
        linear = (terms.to_numpy(float) @ slopes)[:, None] + np.exp(log_sd) * nodes
        masses = stats.norm.cdf(edges[level + 1, None] - linear) - stats.norm.cdf(edges[level, None] - linear)
        return -np.log(pd.DataFrame(masses).groupby(group).prod() @ weights).sum()

    best = optimize.minimize(negative_log_likelihood, np.zeros(terms.shape[1] + 1 + level.max())).x
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess(best, negative_log_likelihood))))
    ours = fitted(frame).fixed_effects().set_index("term")["mean"][terms.columns].to_numpy()
    gaps = (ours - best[: len(ours)]) / errors[: len(ours)]
    return {"largest gap in standard errors": Figure(np.abs(gaps).max(), most=1)}


def maximum_likelihood(model: Any, frame: pd.DataFrame, fitted: Fitter) -> Figures:
    """Slopes are within half a standard error. Their sds, and that of the effects, are within a factor of 1.5."""
    slopes, errors, spread = Likelihood(model, frame).maximum()
    fit = fitted(frame)
    fixed = fit.fixed_effects()
    fixed = fixed.set_index(fixed["term"].str.replace(".0]", "]")).loc[slopes.index]
    ratios = list(fixed["sd"] / errors)
    if spread:
        ratios.append(fit.estimates().set_index("parameter").loc["effect_sd[Intercept]", "mean"] / spread)
    return {
        "largest gap in standard errors": Figure(((fixed["mean"] - slopes) / errors).abs().max(skipna=False), most=0.5),
        "farthest ratio of sds": Figure(_farthest_from_one(ratios), 1 / 1.5, 1.5),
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
    "mixed_types": independent_margins,
    "grouped": least_squares,
    "density_regression": least_squares,
    "multilevel": reml_of_factors,
    "ordinal_mixed": quadrature_probit,
    "regression": maximum_likelihood,
}


def _split(frame: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    held = frame.dropna().sample(frac=HELD_OUT, random_state=0)
    return frame.dropna().drop(held.index), held


def _log_densities(fit: Any, rows: pd.DataFrame) -> np.ndarray:
    """A rounded value has the probability of its interval, which is its width times a density."""
    steps = [column.step for column in fit.problem.records.columns if column.step]
    return np.log(fit.predict(rows)["mean"].to_numpy()) - np.log(steps).sum()


def _gain(by_row: np.ndarray) -> Figures:
    return {"log score gained": Figure(by_row.mean(), least=-2 * stats.sem(by_row))}


def _level_numbers(codes: pd.Series, levels: Any) -> np.ndarray:
    groups = levels.values() if isinstance(levels, dict) else [[code] for code in levels or sorted(set(codes))]
    return codes.map({code: number for number, group in enumerate(groups) for code in group}).to_numpy()


def _probit(levels: np.ndarray, terms: np.ndarray) -> Any:
    return OrderedModel(levels, terms, distr="probit").fit(method="bfgs", maxiter=1000, disp=False)


def _farthest_from_one(ratios: list[float]) -> float:
    return ratios[int(np.abs(np.log(ratios)).argmax())]
