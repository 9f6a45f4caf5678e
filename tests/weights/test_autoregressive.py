"""The closed forms against simulation from the prior."""

import numpy as np
import pytest
from scipy import stats

import torchbnp
from torchbnp.distributions.seeding import seeded_from
from torchbnp.weights.autoregressive import AutoregressiveWeights

COUNT = 200_000


def simulate(rng, periods, components, concentration, persistence, count=COUNT):
    with seeded_from(rng):
        prior = AutoregressiveWeights(periods, components, concentration, (persistence, persistence))
        return prior.sample_prior(count).log_weights.exp().numpy()


@pytest.mark.parametrize(("concentration", "persistence"), [(0.5, 0.0), (1.0, 0.9), (5.0, -0.7)])
def test_correlations(rng, concentration, persistence):
    weights = simulate(rng, 3, 4, concentration, persistence)
    assert stats.kstest(weights[:, 2, 0], stats.beta(1, concentration).cdf).pvalue > 1e-4
    for lag in (1, 2):
        simulated = [np.corrcoef(weights[:, 0, k], weights[:, lag, k])[0, 1] for k in range(3)]
        exact = [torchbnp.weight_correlation(concentration, persistence, k + 1, lag) for k in range(3)]
        assert exact == pytest.approx(simulated, abs=0.012)
        assert torchbnp.stick_correlation(concentration, persistence, lag) == pytest.approx(simulated[0], abs=0.012)


def test_correlation_is_one_at_lag_zero_and_full_persistence():
    assert torchbnp.stick_correlation(2, 0.3, lag=0) == pytest.approx(1)
    assert torchbnp.weight_correlation(2, 1, component=5) == pytest.approx(1)


def expected_remainder(level, concentration):
    if isinstance(concentration, float):
        return (concentration / (concentration + 1)) ** level
    return stats.invgamma(concentration[0], scale=concentration[1]).expect(lambda value: (value / (value + 1)) ** level)


@pytest.mark.parametrize("concentration", [2.0, (3.0, 4.0)])
def test_truncation_level(rng, concentration):
    level = torchbnp.truncation_level(concentration, tolerance=0.01)
    assert expected_remainder(level, concentration) <= 0.01 < expected_remainder(level - 1, concentration)
    beyond = simulate(rng, 1, level + 1, concentration, 0.5)[:, 0, -1]
    assert beyond.mean() == pytest.approx(expected_remainder(level, concentration), abs=4.5 * stats.sem(beyond))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: torchbnp.stick_correlation(0, 0.5), "concentration > 0"),
        (lambda: torchbnp.weight_correlation(1, 1.5), "persistence"),
        (lambda: torchbnp.weight_correlation(1, 0.5, component=0), "count from 1"),
        (lambda: torchbnp.truncation_level(-1.0), "positive"),
        (lambda: torchbnp.truncation_level(1e4), "over 1000 components"),
    ],
)
def test_impossible_arguments(call, message):
    with pytest.raises(torchbnp.InputError, match=message):
        call()


@pytest.mark.parametrize(("concentration", "persistence", "lag"), [(0.5, 0.0, 1), (1.0, 0.9, 1), (2.0, -0.7, 2)])
def test_the_correlation_of_whole_distributions(rng, concentration, persistence, lag):
    weights = simulate(rng, 3, 30, concentration, persistence, 40_000)
    in_set = np.random.default_rng(0).random((len(weights), 1, 30)) < 0.3
    masses = (weights * in_set).sum(2)
    expected = torchbnp.distribution_correlation(concentration, persistence, lag)
    assert np.corrcoef(masses[:, 0], masses[:, lag])[0, 1] == pytest.approx(expected, abs=0.015)
