import numpy as np
import pytest
import torch
from scipy import stats

from torchbnp.inference.particles import effective_size, systematic_resample
from torchbnp.posterior.bands import band_table
from torchbnp.posterior.weighting import Weighting, families


def test_weights_turn_one_normal_into_another(rng):
    draws = torch.randn(100_000, generator=rng).double()
    weighting = Weighting(0.5 * draws, families(torch.arange(100_000), 100, 1000))
    row = band_table(draws[None], {"name": "x"}, 0.9, weighting).iloc[0]
    assert [row["mean"], row["sd"], row["lower"], row["upper"]] == pytest.approx([0.5, 1, -1.145, 2.145], abs=0.03)
    assert np.isnan(row["rhat"])


@pytest.mark.parametrize("chains", [4, 50])
def test_errors_allow_for_copies_and_for_dependent_starts(rng, chains):
    """Over repeats, the stated error matches the real one. Treating particles as independent would halve it."""
    means, errors = [], []
    for _ in range(300):
        start = torch.randn(500, generator=rng).double().repeat_interleave(4)
        chosen = systematic_resample(0.6 * start, rng)
        weighting = Weighting(-0.2 * start[chosen], families(chosen, chains, 2000 // chains))
        found = weighting.summarise(start[chosen][None], 0.9)
        means.append(float(found["mean"]))
        errors.append(float(found["mcse"]))
    assert np.mean(means) == pytest.approx(0.4, abs=4 * stats.sem(means))
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(np.std(means), rel=0.15)
    assert np.std(means) > 2 / np.sqrt(2000)


def test_very_skewed_weights(rng):
    log_weights = torch.tensor([-torch.inf, 5000, 5000 + np.log(3), -5000, -torch.inf] + [0.0] * 95).double()
    assert effective_size(log_weights) == pytest.approx(1.6, rel=1e-3)
    counts = systematic_resample(log_weights, rng).bincount(minlength=100)
    assert counts.tolist() == [0, 25, 75] + [0] * 97
