"""Normal masses, truncated draws and allocation at the extremes."""

import math

import mpmath
import pytest
import torch
from scipy import stats

from torchbnp.ops.primitives.normal.reference import log_normal_mass, normal_masses
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.rows.allocation.reference import allocate
from torchbnp.ops.rows.latents.reference import update_latents
from torchbnp.ops.rows.layout import Rows

ROWS = 20_000


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def rows_between(lower, upper):
    bounds = (tensor(bound).expand(1, 1, ROWS) for bound in (lower, upper))
    return Rows.from_bounds(*bounds, torch.zeros(ROWS, dtype=torch.int64), 1)


@pytest.mark.parametrize("ends", [(-10, -9), (9, 10), (-math.inf, -30), (30, math.inf), (-1, 2), (8, 8 + 1e-6)])
def test_normal_mass(ends):
    with mpmath.workdps(300):
        expected = float(mpmath.log(mpmath.ncdf(ends[1]) - mpmath.ncdf(ends[0])))
    assert float(log_normal_mass(*tensor(ends))) == pytest.approx(expected, rel=1e-9)
    assert float(normal_masses(tensor(ends)).log()) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("mean", "sd", "lower", "upper"),
    [
        (1.1, 0.005, -1, 1),
        (0, 1, 40, math.inf),
        (0, 1, 8, 8 + 1e-6),
        (0, 1, -math.inf, -1000),
        (0, 1, 4, 7),
        (0.3, 2, -math.inf, math.inf),
        (0, 1, -0.5, 0.1),
    ],
)
def test_truncated_normal(kernels, rng, mean, sd, lower, upper):
    values, labels = torch.zeros(1, 1, ROWS, dtype=torch.float64), torch.zeros(1, ROWS, dtype=torch.int64)
    atoms = tensor(mean).view(1, 1, 1, 1), tensor(1 / sd).view(1, 1, 1, 1)
    drawn = update_latents(values, rows_between(lower, upper), labels, *atoms, new_key(values, rng)).flatten()
    assert (drawn.isfinite() & (drawn >= lower) & (drawn <= upper)).all()
    exact = stats.truncnorm((lower - mean) / sd, (upper - mean) / sd, mean, sd)
    assert stats.kstest(drawn, exact.cdf).pvalue > 1e-4


@pytest.mark.parametrize("value", [0.4, 1000.0])
def test_allocation_frequencies(kernels, rng, value):
    """Components of weight zero are never chosen, and a row 1,000 sd away goes to the nearest of the rest."""
    weights, means, sds = (
        tensor([0, 0.5, 0, 0.2, 0.3, 0]),
        tensor([0.4, 0, 1000, 1, -1, 0.4]),
        tensor([1, 1, 1, 2, 1, 1]),
    )
    values = tensor(value).expand(1, 1, ROWS)
    atoms = means.view(1, 1, -1, 1), (1 / sds).view(1, -1, 1, 1)
    found = allocate(values, rows_between(value, value), weights.log().view(1, 1, -1), *atoms, new_key(values, rng))
    expected = (weights.log() + torch.from_numpy(stats.norm(means, sds).logpdf(value))).softmax(0)
    assert ((found.counts.flatten() / ROWS - expected).abs() <= 4.5 * (expected * (1 - expected) / ROWS).sqrt()).all()
