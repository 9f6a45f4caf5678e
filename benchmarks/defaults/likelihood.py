"""Maximum likelihood for a regression with at most one random intercept, by quadrature, on SciPy's distributions."""

import re
from typing import Any

import numpy as np
import pandas as pd
from formulaic import model_matrix
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

NODES = np.linspace(-6, 6, 241)  # of the standard effect; the trapezoid rule resolves a group's narrow likelihood


class Likelihood:
    """Its parameters are the coefficients of standardised terms, the family's own, and the log of the effects' sd."""

    def __init__(self, model: Any, frame: pd.DataFrame) -> None:
        response, _, rest = (part.strip() for part in model.formula.partition("~"))
        group, offset = re.search(r"\+ \(1 \| (\w+)\)", rest), re.search(r"\+ offset\(log\((\w+)\)\)", rest)
        fixed = re.sub(r"\+ \(1 \| \w+\)|\+ offset\(.*?\)\)", "", rest)
        self.terms = pd.DataFrame(model_matrix(fixed, frame)).drop(columns="Intercept")
        self.x = np.column_stack([np.ones(len(frame)), stats.zscore(self.terms.to_numpy(float))])
        self.offset = np.log(frame[offset[1]].to_numpy(float)) if offset else np.zeros(len(frame))
        self.groups = pd.get_dummies(frame[group[1]]).to_numpy(float).T if group else None
        self.family, self.link = model.family, stats.norm if model.link == "probit" else stats.logistic
        call = re.fullmatch(r"(\w+)\((.*)\)", response)
        parts = [
            frame.eval(part.strip()).to_numpy(float)[:, None] for part in (call[2] if call else response).split(",")
        ]
        self.y, self.second = parts[0], parts[1] if len(parts) > 1 else None
        if self.family == "gaussian":
            self.y = np.log(self.y) if call else self.y
        self.levels = np.unique(self.y, return_inverse=True)[1].ravel()
        self.own = {"ordinal": self.levels.max() - 1, "gaussian": 1, "negative_binomial": 1}.get(self.family, 0)

    def maximum(self) -> tuple[pd.Series, pd.Series, float | None]:
        """The slopes, their standard errors, and the effects' sd."""
        start = np.zeros(self.x.shape[1] + self.own + (self.groups is not None))
        if self.family in ("gaussian", "poisson", "negative_binomial"):
            start[0] = self.y.mean() if self.family == "gaussian" else np.log(self.y.sum() / np.exp(self.offset).sum())
        best = optimize.minimize(lambda values: self.loss(values) / len(self.y), start, method="BFGS", tol=1e-7).x
        errors = np.sqrt(np.diag(np.linalg.inv(approx_hess(best, self.loss))))
        slopes, spreads = slice(1, self.x.shape[1]), self.terms.std(ddof=0)
        return best[slopes] / spreads, errors[slopes] / spreads, None if self.groups is None else np.exp(best[-1])

    def loss(self, values: np.ndarray) -> float:
        size = self.x.shape[1]
        predictor = (self.x @ values[:size] + self.offset)[:, None]
        own = np.exp(values[size : size + self.own])
        if self.groups is None:
            return -self.rows(predictor, own).sum()
        by_group = self.groups @ self.rows(predictor + np.exp(values[-1]) * NODES, own).clip(min=-1e6)
        return -special.logsumexp(by_group + special.log_softmax(-(NODES**2) / 2), 1).sum()

    def rows(self, predictor: np.ndarray, own: np.ndarray) -> np.ndarray:
        if self.family == "poisson":
            return stats.poisson.logpmf(self.y, np.exp(predictor))
        if self.family == "negative_binomial":
            return stats.nbinom.logpmf(self.y, own[0], own[0] / (own[0] + np.exp(predictor)))
        if self.family == "binomial":
            failures = 1 - self.y if self.second is None else self.second
            return self.y * self.link.logcdf(predictor) + failures * self.link.logsf(predictor)
        if self.family == "ordinal":
            edges = np.r_[-np.inf, 0, own.cumsum(), np.inf][:, None]
            masses = self.link.cdf(edges[self.levels + 1] - predictor) - self.link.cdf(edges[self.levels] - predictor)
            return np.log(masses.clip(min=1e-300))
        exact = stats.norm.logpdf(self.y, predictor, own[0])
        return (
            exact if self.second is None else np.where(self.second, exact, stats.norm.logsf(self.y, predictor, own[0]))
        )
