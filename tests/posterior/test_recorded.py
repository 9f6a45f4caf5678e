"""Results at recorded values, against SciPy's integrals and against the data."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats

import torchbnp
from torchbnp.posterior.intervals import level_log_likelihoods
from torchbnp.posterior.mixture import GaussianMixture

WEIGHTS, MEANS = [0.6, 0.3, 0.1], [[0.2, -0.3, 0.1], [-0.1, 0.5, -0.4], [0.0, -2.0, 1.0]]
SPREADS, CORRELATIONS = [[0.5, 0.7, 0.6], [0.3, 0.01, 1.0], [1.0, 2.0, 0.2]], [0.9, 0.3, -0.4]
BOUNDS = [(-np.inf, -1.0), (-1.0, 0.52), (0.52, 0.53), (0.53, np.inf), (14.0, 15.0), (-np.inf, np.inf)]
EDGES = torch.tensor([-np.inf, -0.2, 0.6, np.inf], dtype=torch.float64)


def mixture():
    covariances = [np.outer(s, s) * (r + (1 - r) * np.eye(3)) for s, r in zip(SPREADS, CORRELATIONS, strict=True)]
    return GaussianMixture(*(torch.tensor(np.array(x))[None, None] for x in (np.log(WEIGHTS), MEANS, covariances)))


def integrals(point, lower, upper):
    """Over the second column: the first's density at the point, times 1, the third's mean, and its lowest level."""
    total = np.zeros(3)
    for weight, mean, covariance in zip(WEIGHTS, np.array(MEANS), mixture().covariances[0, 0].numpy(), strict=True):
        slopes = np.linalg.solve(covariance[:2, :2], covariance[:2, 2])
        density = stats.multivariate_normal(mean[:2], covariance[:2, :2])
        spread = np.sqrt(covariance[2, 2] - slopes @ covariance[:2, 2])
        reach = 14 * np.sqrt(covariance[1, 1])
        ages = np.linspace(max(lower, mean[1] - reach), min(upper, mean[1] + reach), 4001)
        if ages[0] < ages[-1]:
            points = np.column_stack([np.full_like(ages, point), ages])
            centres = mean[2] + (points - mean[:2]) @ slopes
            terms = np.stack([np.ones_like(ages), centres, stats.norm.cdf(-0.2, centres, spread)])
            total += weight * integrate.simpson(terms * density.pdf(points), x=ages)
    return total


def test_regression_on_intervals_narrow_wide_open_and_remote(kernels):
    points = torch.linspace(-0.5, 0.5, len(BOUNDS), dtype=torch.float64)[:, None]
    found = mixture().regress_between(points, torch.tensor(BOUNDS, dtype=torch.float64), EDGES)
    mass, mean, lowest = np.array([integrals(float(x), *ends) for x, ends in zip(points, BOUNDS, strict=True)]).T
    np.testing.assert_allclose(found.log_density[0, 0], np.log(mass), atol=3e-4)
    np.testing.assert_allclose(found.mean[0, 0], mean / mass, atol=3e-4)
    np.testing.assert_allclose(found.probabilities[0, 0, :, 0], lowest / mass, atol=3e-4)


def test_a_rows_likelihood_with_a_narrow_and_a_wide_interval():
    lengths = np.linspace(0.1, 0.2, 9)
    exact = integrate.simpson([integrals(x, -1.0, 0.52)[[0, 2]] for x in lengths], x=lengths, axis=0)
    lower, upper = (torch.tensor([ends], dtype=torch.float64) for ends in ([-1.0, 0.1], [0.52, 0.2]))
    found = level_log_likelihoods(mixture().marginal([1, 0, 2]), lower, upper, EDGES)[0, 0, 0].exp()
    np.testing.assert_allclose([found.sum(), found[0]], exact, rtol=0.01)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("covariate", [{"type": "years", "plus_group": 3}, {"type": "continuous", "resolution": 1}])
def test_a_mixture_reproduces_the_data_at_each_recorded_value(covariate):
    rng = np.random.default_rng(0)
    age = rng.integers(0, 4, 1200)
    frame = pd.DataFrame({"age": age, "length": 10 + 6 * age + rng.standard_normal(1200)})
    frame["mature"] = (rng.random(1200) < np.array([0.02, 0.1, 0.85, 0.98])[age]).astype(int)
    model = torchbnp.Mixture(columns={"age": covariate, "length": "continuous", "mature": "ordinal"})
    fit, groups = model.fit(frame, chains=2, warmup=300, draws=100, thin=2, progress=False), frame.groupby("age")

    shares = fit.ordinal_probabilities("age", response="mature").query("level == 1")
    np.testing.assert_allclose(shares["mean"], groups["mature"].mean(), atol=0.03)
    np.testing.assert_allclose(fit.conditional_mean("length", "age")["mean"], groups["length"].mean(), atol=0.3)
    upper = fit.conditional_quantiles("length", "age", [0.9])
    np.testing.assert_allclose(upper["mean"], groups["length"].quantile(0.9), atol=0.3)
    assert fit.conditional_density("length", "age")["covariate_value"].unique().tolist() == shares["value"].tolist()
    if covariate["type"] == "years":
        assert shares["recorded_age"].tolist() == [0, 1, 2, 3]
        np.testing.assert_allclose(fit.density("age")["mean"], groups.size() / 1200, atol=0.01)
        np.testing.assert_allclose(fit.cdf("age")["mean"], groups.size().cumsum()[:3] / 1200, atol=0.01)
