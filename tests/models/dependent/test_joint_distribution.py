"""The whole sweep, and the sticks' update against quadrature."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import torchbnp
from tests.geweke import plant
from torchbnp.testing import joint_distribution_test
from torchbnp.weights.logit_sticks import Laplace, LogitSticks

ROWS = pd.DataFrame({"x": np.linspace(-1, 1, 8), "y": [0.3, -1, 2, 0.5, 1.5, -2, 0.1, 3]})


@pytest.fixture(autouse=True)
def one_pass(monkeypatch):
    monkeypatch.setattr("torchbnp.ops.passes.fusion.reference.MOST_PASSES", 1)


def joint_test():
    censored = {"type": "continuous", "left_censored": -1}
    model = torchbnp.DensityRegression(response="y", formula="x", truncation=4, response_type=censored)
    return joint_distribution_test(model, ROWS, chains=2000, rounds=8)


def test_the_sweep(bodies):
    assert (result := joint_test()), result


@pytest.mark.parametrize(
    ("owner", "name", "right", "wrong"),
    [
        (Laplace, "log_prob", "log_determinant(self.factor) - ", "-"),
        (Laplace, "log_prob", "(EXTRA_DF + 2 * size)", "(EXTRA_DF + size)"),
        (LogitSticks, "update", "gain + gain.gather(1, partner)", "gain.gather(1, torch.minimum(place, partner))"),
    ],
)
def test_a_planted_error_fails(references, monkeypatch, owner, name, right, wrong):
    plant(monkeypatch, owner, name, right, wrong)
    assert not joint_test()


def test_a_stick_that_separates_its_rows_against_quadrature(rng):
    """The labels are symmetric, so a swap only changes the slope's sign."""
    x = np.linspace(-1, 1, 20)
    sticks = LogitSticks(torch.tensor(np.c_[np.ones(20), x]), torch.tensor([2.0, 5.0]).double(), 1)
    coefficients, labels = sticks.sample_prior(4000, rng), torch.tensor(x < 0).long().repeat(4000, 1)
    for _ in range(20):
        coefficients, order, _ = sticks.update(coefficients, labels, rng)
        labels = order.argsort(1).gather(1, labels)
    intercept, slope = np.meshgrid(np.linspace(-8, 8, 101), np.linspace(-5, 35, 201))
    density = special.expit(np.sign(x) * (intercept[..., None] + slope[..., None] * x)).prod(2)
    density *= stats.norm.pdf(intercept, 0, 2) * stats.norm.pdf(slope, 0, 5)
    assert float(coefficients[:, 0, 1].abs().mean()) == pytest.approx(np.average(abs(slope), weights=density), rel=0.02)
    assert float((coefficients[:, 0, 1] > 0).double().mean()) == pytest.approx(0.5, abs=0.04)
