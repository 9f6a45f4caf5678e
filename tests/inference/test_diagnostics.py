import warnings

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from torchbnp.inference.diagnostics import diagnose
from torchbnp.posterior.bands import Convergence, band_table

with warnings.catch_warnings(action="ignore"):
    import arviz


def autoregressive(persistence, shape=(4, 600)):
    return lfilter([1], [1, -persistence], np.random.default_rng(0).standard_normal(shape))


SERIES = {
    "independent": autoregressive(0),
    "slow": autoregressive(0.98),
    "antithetic": autoregressive(-0.6),
    "one chain shifted": autoregressive(0.5) + np.array([[0], [0], [0], [2]]),
    "one chain wider": autoregressive(0.5) * np.array([[1], [1], [1], [4]]),
    "heavy tails": autoregressive(0.5) ** 5,
    "counts": np.round(autoregressive(0.8)),
    "short": autoregressive(0.3, (3, 20)),
}


@pytest.mark.parametrize("name", SERIES)
def test_against_arviz(name):
    draws = SERIES[name]
    expected = [arviz.rhat(draws), arviz.ess(draws), arviz.ess(draws, method="tail"), arviz.mcse(draws)]
    assert [float(value) for value in diagnose(torch.from_numpy(draws))] == pytest.approx(np.hstack(expected), rel=1e-3)


def test_quantities_keep_their_axes():
    draws = torch.from_numpy(autoregressive(0.7, (2, 3, 4, 101))).permute(2, 3, 0, 1)
    assert float(diagnose(draws).ess[1, 2]) == pytest.approx(float(diagnose(draws[:, :, 1, 2]).ess), rel=1e-5)


def verdict(draws):
    return Convergence.of({"estimates": band_table(draws.double(), {"parameter": "clusters"}, 0.9)})


def test_a_constant_count_is_no_proof_of_convergence():
    assert not verdict(torch.full((4, 500), 3)).converged


def test_counts_stuck_at_different_values_have_not_converged():
    found = verdict(torch.tensor([[3], [3], [4], [4]]).expand(4, 500))
    assert not found.converged
    assert found.max_rhat > 10
    assert "NOT CONVERGED" in found.warning()
    assert "clusters" in found.warning()


def test_independent_draws_converge_unless_they_are_too_few():
    draws = torch.from_numpy(SERIES["independent"])
    assert verdict(draws).converged
    assert not verdict(draws[:, :15]).converged
    assert "too few draws" in verdict(draws[:, :3]).warning()


@pytest.mark.parametrize(
    ("name", "share", "converged"),
    [
        ("independent", 0.3, True),
        ("independent", 0.6, True),
        ("independent", 0.97, True),
        ("one chain shifted", 0.6, False),
    ],
)
def test_an_event_that_often_does_not_happen_is_judged_by_its_mixing(name, share, converged):
    draws = torch.from_numpy(SERIES[name])
    assert verdict(torch.where(draws < draws.quantile(share), torch.inf, draws)).converged == converged


def test_bands_leave_out_events_that_did_not_happen():
    draws = torch.from_numpy(SERIES["independent"])
    table = band_table(torch.stack([draws, torch.where(draws > 1, torch.inf, draws)], -1), {"case": [0, 1]}, 0.8)
    for row, kept in zip(table.itertuples(), (draws, draws[draws <= 1]), strict=True):
        assert [row.mean, row.lower, row.upper] == pytest.approx([float(kept.mean()), *np.quantile(kept, [0.1, 0.9])])
