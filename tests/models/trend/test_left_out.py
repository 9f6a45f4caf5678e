"""Each value's density given both its neighbours, against quadrature on the pairs' own density."""

import numpy as np
import pytest
import torch
from scipy import stats

from torchbnp.models.trend.left_out import Process

WEIGHTS, MEANS, SPREAD, CORRELATIONS = [0.6, 0.3, 0.1], [-0.4, 0.3, 1.5], 0.5, [0.8, -0.3, 0.5]
GRID = np.linspace(-6, 7, 2601)


def single(values):
    return sum(weight * stats.norm(mean, SPREAD).pdf(values) for weight, mean in zip(WEIGHTS, MEANS, strict=True))


def pair(first, second):
    if np.isnan(first).any() or np.isnan(second).any():
        return single(second if np.isnan(first).any() else first)
    points = np.stack(np.broadcast_arrays(first, second), -1)
    return sum(
        weight * stats.multivariate_normal([mean, mean], SPREAD**2 * np.array([[1, rho], [rho, 1]])).pdf(points)
        for weight, mean, rho in zip(WEIGHTS, MEANS, CORRELATIONS, strict=True)
    )


@pytest.mark.parametrize(("before", "after"), [(-0.5, -0.2), (0.3, 1.2), (1.4, 0.1), (np.nan, 0.4), (0.4, np.nan)])
def test_against_quadrature(before, after):
    density = pair(before, GRID) * pair(GRID, after) / single(GRID)
    exact = np.log(density / np.trapezoid(density, GRID))[1100:1400:50]
    now = torch.from_numpy(GRID[1100:1400:50].copy())
    parts = np.log(WEIGHTS), MEANS, [SPREAD] * 3, CORRELATIONS
    process = Process(*(torch.tensor(part, dtype=torch.float64).expand(len(now), -1) for part in parts))
    found = process.log_between(torch.full_like(now, before), now, torch.full_like(now, after))
    assert found.numpy() == pytest.approx(exact, abs=0.01)
