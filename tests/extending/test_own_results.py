"""What a user's model gets without writing it: `predict`, and its vectors among the estimates."""

import runpy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchbnp
from tests.extending.test_own_model import ROWS, SOURCE
from torchbnp import extend

SHORT = {"chains": 2, "warmup": 20, "draws": 100, "thin": 1, "progress": False}
NEW = pd.DataFrame({"x": [-1.0, 0.0, 4.0]}, index=list("abc"))

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@dataclass(frozen=True)
class State:
    beta: torch.Tensor
    log_steps: torch.Tensor


@dataclass(frozen=True)
class Sampler(extend.Kernel):
    """A normal regression with a known sd, whose exact posterior is drawn in every sweep."""

    response: torch.Tensor
    x: torch.Tensor
    sd: float

    def sample_prior(self, chains, rng):
        return State(10 * extend.normal(self.x, rng, (chains, 2)), extend.normal(self.x, rng, (chains, 2)))

    def simulate(self, state, rng):
        means = state.beta @ self.x.T
        return replace(self, response=means + self.sd * extend.normal(means, rng)), state

    def sweep(self, state, rng):
        covariance = torch.linalg.inv(self.x.T @ self.x / self.sd**2 + torch.eye(2) / 100)
        mean = self.response @ self.x @ covariance / self.sd**2
        beta = mean + extend.normal(state.beta, rng) @ torch.linalg.cholesky(covariance).T
        return replace(state, beta=beta), {}

    def tune(self, state, acceptance, gain):
        return replace(state, log_steps=state.log_steps + gain)

    def record(self, state):
        return super().record(state) | {"fitted": state.beta @ self.x.T}

    def log_joint(self, state):
        return -((self.response - state.beta @ self.x.T) / self.sd).square().sum(1) / 2


class LineProblem(extend.Problem):
    data_type = extend.RegressionData

    @classmethod
    def read(cls, model, table):
        return extend.read_regression(table, "y", "x"), []

    def kernel(self, adaptive=None):
        return Sampler(*self.data.tensors("x", self.whole, standardised=False), self.model.sd)


class LineFit(extend.Fit):
    problem: LineProblem

    def row_log_likelihoods(self, rows, kept):
        y, x = rows.tensors("x", self.problem.whole, standardised=False)
        return self.likelihood(self.draws.tensor("beta", kept) @ x.T).log_prob(y[0])

    def likelihood(self, means):
        return dist.Normal(means, self.model.sd)


class Line(extend.Model[LineFit]):
    kind: str = "line"
    sd: extend.Positive = 1

    def column_names(self):
        return ["x", "y"]


def line_data(sd):
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    return pd.DataFrame({"x": x, "y": 1 + 2 * x + sd * rng.normal(size=40)})


@pytest.mark.parametrize("sd", [1.0, 0.01])
def test_predictions_are_the_exact_normal_ones(sd):
    fit = Line(sd=sd).fit(line_data(sd), **SHORT)
    means = fit.draws.tensor("beta").flatten(0, 1).numpy() @ np.stack([np.ones(3), NEW["x"]])
    found = fit.predict(NEW, interval=0.8)
    assert list(found.index) == list(found["row"]) == list("abc")
    np.testing.assert_allclose(found["mean"], means.mean(0), atol=0.01 * sd)
    for name, level in {"lower": 0.1, "median": 0.5, "upper": 0.9}.items():
        np.testing.assert_allclose(stats.norm.cdf(found[name], means, sd).mean(0), level, atol=0.005)


def test_predictions_of_counts_are_whole_numbers():
    model = runpy.run_path(str(SOURCE))["PoissonMixture"](response="visits", formula="exposure", truncation=3, sd=0.8)
    fit = model.fit(ROWS, **SHORT)
    found = fit.predict(ROWS[["exposure"]].head(4))
    x = fit.problem.data.tensors("exposure", fit.problem.whole)[1][:4]
    rates = (fit.draws.tensor("beta") @ x.T).exp().flatten(0, 2).numpy()
    weights = fit.draws.tensor("log_weights").exp().flatten().numpy() / 200
    np.testing.assert_allclose(found["mean"], weights @ rates, rtol=0.01)
    for name, level in {"lower": 0.05, "median": 0.5, "upper": 0.95}.items():
        assert (weights @ stats.poisson.cdf(found[name], rates) >= level - 1e-3).all()
        assert (weights @ stats.poisson.cdf(found[name] - 1, rates) < level).all()


def test_predictions_stay_within_the_support(monkeypatch):
    fit = Line().fit(line_data(1).assign(y=lambda frame: frame["y"].abs()), **SHORT)
    monkeypatch.setattr(LineFit, "likelihood", lambda _, means: dist.Exponential(0 * means + 0.5, validate_args=True))
    found = fit.predict(NEW).iloc[0]
    assert list(found[["mean", "lower", "upper"]]) == pytest.approx([2, *stats.expon.ppf([0.05, 0.95], 0, 2)], 0.01)


def test_a_likelihood_that_lacks_its_constant_is_refused(monkeypatch):
    fit = Line().fit(line_data(1), **SHORT)
    whole = LineFit.row_log_likelihoods
    monkeypatch.setattr(LineFit, "row_log_likelihoods", lambda *arguments: whole(*arguments) + 0.92)
    with pytest.raises(torchbnp.InputError, match="leaves out a constant"):
        fit.predict(NEW)
    with pytest.raises(torchbnp.InputError, match="'x'"):
        fit.predict(NEW.rename(columns={"x": "z"}))


def test_vectors_are_reported_but_not_the_rows_or_the_step_sizes(monkeypatch):
    summary = Line().fit(line_data(1), **SHORT).summary()
    assert list(summary.estimates["parameter"]) == ["beta[0]", "beta[1]"]
    assert list(summary.estimates["mean"]) == pytest.approx(np.polyfit(*line_data(1).T.to_numpy(), 1)[::-1], abs=0.05)
    monkeypatch.setattr(LineProblem, "dimensions", {"beta": ("term",)})
    monkeypatch.setattr(LineProblem, "coordinates", lambda _: {"term": ["Intercept", "x"]})
    assert "beta[Intercept]" in str(Line().fit(line_data(1), **SHORT).summary())


def test_a_mixtures_components_are_not_reported():
    model = runpy.run_path(str(SOURCE))["PoissonMixture"](response="visits", formula="exposure", truncation=3)
    assert list(model.fit(ROWS, **SHORT).estimates()["parameter"]) == ["concentration", "clusters"]
