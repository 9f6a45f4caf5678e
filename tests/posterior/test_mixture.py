"""Summaries of Gaussian mixtures against plain loops over SciPy."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from torchbnp.posterior.intervals import level_log_likelihoods
from torchbnp.posterior.mixture import GaussianMixture

INF = math.inf
EDGES = torch.tensor([-INF, -0.5, 0.7, INF], dtype=torch.float64)


def random_mixture(rng, chains, draws, components, columns):
    def normal(*shape):
        return torch.randn(chains, draws, components, *shape, generator=rng, dtype=torch.float64)

    root = 0.4 * normal(columns, columns)
    return GaussianMixture(normal().log_softmax(-1), normal(columns), root @ root.mT + 0.2 * torch.eye(columns))


def looped(mixture, lower, upper):
    """The density of one row's points times the probability of its intervals, in the last draw."""
    lower, upper, total = np.array(lower), np.array(upper), 0
    known = lower == upper
    for log_weight, mean, covariance in zip(*(part[-1, -1].numpy() for part in vars(mixture).values()), strict=True):
        density, centre, spread = 1, mean[~known], covariance[np.ix_(~known, ~known)]
        if known.any():
            inner, cross = covariance[np.ix_(known, known)], covariance[np.ix_(~known, known)]
            density = stats.multivariate_normal(mean[known], inner).pdf(lower[known])
            centre = centre + cross @ np.linalg.solve(inner, lower[known] - mean[known])
            spread = spread - cross @ np.linalg.solve(inner, cross.T)
        box = stats.multivariate_normal(centre, spread, seed=0).cdf(upper[~known], lower_limit=lower[~known])
        total += np.exp(log_weight) * density * box
    return total


ROWS = {
    "points": ([0.3, -0.2], [0.3, -0.2], 1e-4),
    "a rounded value": ([0.1, -0.2], [0.6, -0.2], 1e-3),
    "a censored value": ([0.1, -0.2], [INF, -0.2], 5e-3),
    "a missing value": ([-INF, -0.2], [INF, -0.2], 1e-4),
    "all missing": ([-INF, -INF], [INF, INF], 1e-4),
    "two intervals": ([0.1, -INF], [0.6, 0.3], 2e-2),
}


@pytest.mark.parametrize("sizes", [(2, 4, 5), (3, 3, 3)], ids=["sizes differ", "sizes agree"])
@pytest.mark.parametrize("row", ROWS)
def test_likelihood_of_a_row(rng, sizes, row):
    mixture, (lower, upper, tolerance) = random_mixture(rng, *sizes, 3), ROWS[row]
    bounds = (torch.tensor([[0.0, 0.0], bound, bound], dtype=torch.float64) for bound in (lower, upper))
    found = level_log_likelihoods(mixture, *bounds, EDGES)[-1, -1, 2].exp()
    expected = [looped(mixture, [*lower, EDGES[j]], [*upper, EDGES[j + 1]]) for j in range(3)]
    assert found.tolist() == pytest.approx(expected, rel=tolerance, abs=2e-6)


@pytest.mark.parametrize("start", [9.0, -12.0, 60.0])
def test_likelihood_of_a_far_interval(start):
    one = torch.ones(1, 1, 1, dtype=torch.float64)
    mixture = GaussianMixture(0 * one, 0 * one[..., None].expand(1, 1, 1, 2), one[..., None, None] * torch.eye(2))
    found = level_log_likelihoods(mixture, start * one[0], (start + 1) * one[0], EDGES).logsumexp(-1)
    near = min(abs(start), abs(start + 1))
    assert float(found) == pytest.approx(stats.norm.logsf(near), abs=1e-3)


def test_regression_curves(kernels, rng):
    mixture = random_mixture(rng, 2, 3, 4, 2)
    found = mixture.regress(torch.tensor([[0.8]], dtype=torch.float64), EDGES)
    masses = np.array([looped(mixture, [0.8, EDGES[j]], [0.8, EDGES[j + 1]]) for j in range(3)])
    assert float(found.log_density[-1, -1].exp()) == pytest.approx(masses.sum(), rel=1e-4)
    assert found.probabilities[-1, -1, 0].tolist() == pytest.approx(masses / masses.sum(), rel=1e-4)

    parts = [part[-1, -1].numpy() for part in vars(mixture).values()]
    atoms = [(np.exp(weight), stats.multivariate_normal(*atom)) for weight, *atom in zip(*parts, strict=True)]
    moment = integrate.quad(lambda y: y * sum(weight * atom.pdf([0.8, y]) for weight, atom in atoms), -15, 15)[0]
    assert float(found.mean[-1, -1]) == pytest.approx(moment / masses.sum(), abs=1e-4)


def test_samples_follow_the_mixture(rng):
    mixture = random_mixture(rng, 1, 1, 4, 2)
    sample = mixture.sample(100_000, rng)[0, 0]
    assert float((sample < 0.2).all(1).double().mean()) == pytest.approx(
        looped(mixture, [-INF, -INF], [0.2, 0.2]), abs=0.007
    )
    shares = torch.bucketize(sample[:, 0].contiguous(), EDGES[1:-1]).bincount() / len(sample)
    assert mixture.interval_probabilities(EDGES).flatten().tolist() == pytest.approx(shares.tolist(), abs=0.007)
