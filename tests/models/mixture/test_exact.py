"""Posterior and evidence against all 52 partitions of five points. The sums use none of the package's code."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import torchbnp
from tests.partitions import all_partitions, frequencies

# The clusters lie far apart, so the evidence hangs on states that a short truncation almost never reaches.
VALUES = np.array([-2.1, -1.7, 0.2, 2.4, 5.0])
COMPONENT = {"base": "conjugate", "mean": {"x": 0}, "shrinkage": 0.02, "df": 6, "variance": {"x": 0.2}}
SIMULATIONS = 300_000


def marginal(values):
    """Under the normal-inverse-gamma base measure, a cluster's values are multivariate t."""
    return stats.multivariate_t(np.zeros(len(values)), 0.8 / 6 * (np.eye(len(values)) + 50), 6).pdf(values)


LIKELIHOODS = np.array([np.prod([marginal(VALUES[p == k]) for k in set(p)]) for p in all_partitions()])


def pitman_yor_prior(concentration, discount):
    def probability(sizes):
        starts = np.prod(concentration + discount * np.arange(1, len(sizes)))
        return starts * special.poch(1 - discount, sizes - 1).prod() / special.poch(concentration + 1, 4)

    return np.array([probability(np.bincount(partition)) for partition in all_partitions()])


def simulated_prior(method, level, concentration, discount):
    """The probability of each partition under a truncation."""
    rng = np.random.default_rng(1)
    if method in ("renormalised", "stick_breaking"):
        taken = rng.beta(1 - discount, concentration + discount * np.arange(1, level + 1), (SIMULATIONS, level))
        taken[:, -1] = 1 if method == "stick_breaking" else taken[:, -1]
        masses = taken * np.c_[np.ones(SIMULATIONS), np.cumprod(1 - taken[:, :-1], 1)]
    else:
        log_x = np.linspace(4, -80, 100_000)
        density = concentration / special.gamma(1 - discount) * np.exp(-discount * log_x - np.exp(log_x))
        arrivals = rng.exponential(size=(SIMULATIONS, level + 25 * (method == "compound_poisson"))).cumsum(1)
        masses = np.exp(np.interp(arrivals, integrate.cumulative_trapezoid(density, -log_x, initial=0), log_x))
        masses *= (arrivals < level) | (method == "ferguson_klass")
    cumulative = masses.cumsum(1)
    targets = rng.random((5, SIMULATIONS, 1)) * cumulative[:, -1:]
    return frequencies(np.stack([(cumulative < target).sum(1) for target in targets], 1))


def fitted(weights, method, level, adaptive=False):
    model = torchbnp.Mixture(
        columns=["x"],
        weights=weights,
        component=COMPONENT | {"hyperpriors": False},
        truncation=level,
        truncation_method=method,
    )
    with warnings.catch_warnings(action="ignore"):
        sampler = {"chains": 1000, "warmup": 15, "draws": 12, "thin": 6, "adaptive": adaptive}
        return model.fit(pd.DataFrame({"x": VALUES}), **sampler, progress=False)


def assert_posterior(fit, prior):
    exact = prior * LIKELIHOODS / (prior @ LIKELIHOODS)
    sampled = frequencies(fit.posterior["labels"].to_numpy().reshape(-1, 5), fit.draws.weights().numpy())
    assert np.abs(sampled - exact).sum() / 2 < 0.03
    clusters = fit.estimates().set_index("parameter").loc["clusters"]
    assert clusters["mean"] == pytest.approx(exact @ (all_partitions().max(1) + 1), abs=4 * clusters["mcse"] + 0.005)


@pytest.mark.parametrize("method", ["renormalised", "stick_breaking", "ferguson_klass", "compound_poisson"])
def test_mcmc_on_the_dirichlet_process(method):
    assert_posterior(fitted({"concentration": 0.7}, method, 12), pitman_yor_prior(0.7, 0))


def test_mcmc_on_the_finite_dirichlet():
    def probability(sizes):
        return special.perm(4, len(sizes)) * special.poch(0.5, sizes).prod() / special.poch(2, 5)

    prior = np.array([probability(np.bincount(partition)) for partition in all_partitions()])
    assert_posterior(fitted({"concentration": 2}, "finite_dirichlet", 4), prior)


@pytest.mark.parametrize(
    ("kind", "method", "start", "discount"),
    [
        ("pitman_yor", "renormalised", 4, 0.3),
        ("pitman_yor", "stick_breaking", 5, 0.3),
        ("generalised_gamma", "ferguson_klass", 4, 0.4),
        pytest.param("generalised_gamma", "compound_poisson", 10, 0.6, marks=pytest.mark.slow),
    ],
)
def test_smc_posterior_and_evidence(kind, method, start, discount):
    weights, last = {"kind": kind, "concentration": 1.5, "discount": discount}, start + 12
    fit = fitted(weights, method, start, {"tolerance": 1e-12, "max_level": last, "resample_below": 0.9})
    before, after = (simulated_prior(method, level, 1.5, discount) for level in (start, last))
    assert_posterior(fit, after)
    exact = np.log(after @ LIKELIHOODS / (before @ LIKELIHOODS))
    assert abs(exact) > 0.2
    assert float(fit.sample_stats["log_evidence_ratio"][-1]) == pytest.approx(exact, abs=0.06)
    assert fit.sample_stats["resampled"].any()


@pytest.mark.parametrize("stop_on", ["ess", "predictive"])
def test_smc_stops_at_the_untruncated_posterior(stop_on):
    fit = fitted({"concentration": 1.5}, "renormalised", 4, {"stop_on": stop_on})
    exact = pitman_yor_prior(1.5, 0)
    assert_posterior(fit, exact)
    ratio = exact @ LIKELIHOODS / (simulated_prior("renormalised", 4, 1.5, 0) @ LIKELIHOODS)
    assert float(fit.sample_stats["log_evidence_ratio"][-1]) == pytest.approx(np.log(ratio), abs=0.04)
    assert (fit.sample_stats["discrepancy"][-3:] < 1e-5).all()
    assert fit.sample_stats["discrepancy"][-4] >= 1e-5
