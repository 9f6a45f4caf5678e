"""Draws at parameters where PyTorch's own samplers clamp, warn or go astray."""

import warnings

import numpy as np
import pytest
import torch
from scipy import special, stats

from torchbnp.distributions import draws
from torchbnp.distributions.seeding import seeded_from
from torchbnp.distributions.wishart import InverseWishartWhitening, Wishart
from torchbnp.ops.primitives.random.reference import Stream, chi_squares, new_key, uniforms

COUNT = 100_000
SCALE = torch.tensor([[2, 0.5, 0, 0.3], [0.5, 1, 0.2, 0], [0, 0.2, 3, -1], [0.3, 0, -1, 1.5]], dtype=torch.float64)


def filled(value, dtype=torch.float64):
    return torch.full((COUNT,), value, dtype=dtype)


def assert_mean(values, expected):
    values = values.double()
    assert ((values.mean(0) - torch.as_tensor(expected)).abs() < 4.5 * values.std(0) / len(values) ** 0.5).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_sticks_of_a_tiny_concentration(rng, dtype):
    _, log_rest = draws.log_beta(filled(1.0, dtype), filled(0.02, dtype), rng)
    assert_mean(-log_rest, 50)


def test_log_gamma_of_a_tiny_shape(rng):
    assert_mean(draws.log_gamma(filled(0.002), rng), special.digamma(0.002))


def test_beta_with_tiny_shapes_avoids_the_middle(rng):
    value = draws.log_beta(filled(0.001), filled(0.001), rng)[0].exp()
    assert ((value > 0.4) & (value < 0.6)).double().mean() < 0.01
    assert_mean(value, 0.5)


@pytest.mark.parametrize("df", [14, 3.1])
def test_wishart(rng, df):
    with warnings.catch_warnings(action="error"), seeded_from(rng):
        sample = Wishart(df, SCALE).sample((COUNT,))
    assert_mean(sample, df * SCALE)
    assert float(Wishart(df, SCALE).log_prob(SCALE + 1)) == pytest.approx(stats.wishart(df, SCALE).logpdf(SCALE + 1))
    # At 3.1 the determinant can be below what a stored matrix resolves, so the leading block stands in for it.
    size = 4 if df > 4 else 3
    expected = special.digamma((df - np.arange(size)) / 2).sum() + float((2 * SCALE[:size, :size]).logdet())
    assert_mean(sample[:, :size, :size].logdet(), expected)


@pytest.mark.parametrize("df", [14, 3.1])
def test_inverse_wishart_whitening(kernels, rng, df):
    whitening = draws.inverse_wishart_whitening(filled(df)[:30_000], SCALE.expand(30_000, 4, 4), rng)
    assert_mean(whitening.mT @ whitening, df * SCALE.inverse())
    expected = special.digamma((df - np.arange(4)) / 2).sum() - float((SCALE / 2).logdet())
    assert_mean(2 * whitening.diagonal(dim1=1, dim2=2).log().sum(1), expected)


def test_whitening_density_is_the_inverse_wishart_with_its_jacobian(rng):
    with seeded_from(rng):
        whitening = InverseWishartWhitening(7.0, SCALE).sample()
    lower = tuple(torch.tril_indices(4, 4))

    def covariance(entries):
        matrix = torch.zeros_like(SCALE).index_put(lower, entries)
        return (matrix.T @ matrix).inverse()

    jacobian = torch.autograd.functional.jacobian(lambda entries: covariance(entries)[lower], whitening[lower])
    expected = stats.invwishart(7, SCALE.numpy()).logpdf(covariance(whitening[lower])) + float(jacobian.slogdet()[1])
    assert float(InverseWishartWhitening(7.0, SCALE).log_prob(whitening)) == pytest.approx(expected)


def test_categorical_never_picks_an_impossible_index(rng):
    logits = torch.tensor([-torch.inf, *[0.0] * 7, -torch.inf, 0.0, 0.0, 0.0, -torch.inf])
    counts = draws.categorical(logits, 1_000_000, rng).bincount(minlength=len(logits))
    assert counts[logits.isinf()].sum() == 0
    assert stats.chisquare(counts[logits.isfinite()]).pvalue > 1e-4


def test_counter_based_uniforms_are_uniform_and_unrelated(rng):
    values = uniforms(torch.arange(2), COUNT).numpy()  # neighbouring keys are the hardest case
    assert stats.kstest(values.ravel(), "uniform").pvalue > 1e-4
    assert np.abs(np.corrcoef([values[0, 1:], values[0, :-1], values[1, 1:]]) - np.eye(3)).max() < 4.5 / COUNT**0.5


@pytest.mark.parametrize("df", [0.1, 1.9, 2, 500])
def test_chi_squares(rng, df):
    degrees = filled(float(df))[None]
    assert stats.kstest(chi_squares(new_key(degrees, rng), degrees)[0], stats.chi2(df).cdf).pvalue > 1e-4


@pytest.mark.parametrize("mean", [0.0, 0.3, 9.9, 10.1, 250.0, 1e9])
def test_a_streams_poisson_draws(rng, mean):
    """Spread evenly within their probabilities' steps, they are uniform."""
    means = torch.full((200, 500), mean, dtype=torch.float64)
    drawn = draws.poisson(means, Stream(new_key(means, rng))).flatten().numpy()
    below, own = stats.poisson.cdf(drawn - 1, mean), stats.poisson.pmf(drawn, mean)
    assert stats.kstest(below + own * draws.uniform(means, rng).flatten().numpy(), "uniform").pvalue > 1e-4
