import mpmath
import numpy as np
import pytest
import torch
from scipy import stats

from torchbnp.models.probit.ops.tables.reference import Tables, cell_probabilities
from torchbnp.posterior.rectangles import log_box_likelihoods

INF = np.inf


def box(lower, upper, covariance):
    lower, upper, covariance = (
        torch.tensor(each, dtype=torch.float64)[None, None] for each in (lower, upper, covariance)
    )
    found = log_box_likelihoods(lower.new_zeros(1, 1), torch.zeros_like(lower[None]), covariance, lower, upper)
    return float(found.log_value), float(found.error)


@pytest.mark.parametrize("correlation", [-0.995, -0.4, 0.0, 0.7, 0.995])
def test_two_outcomes_against_scipy(correlation, kernels):
    covariance = [[4, 2 * correlation], [2 * correlation, 1]]
    position = torch.tensor([[[0, np.log(2), 0, np.arctanh(correlation), 0]]])
    for lower, upper in (([-1, -0.5], [0, 2]), ([-INF, -0.1], [0.3, INF]), ([-INF, -INF], [0, 0])):
        expected = stats.multivariate_normal(cov=covariance).cdf(upper, lower_limit=lower)
        assert np.exp(box(lower, upper, covariance)[0]) == pytest.approx(expected, abs=1e-8)
        edges = torch.cartesian_prod(*torch.tensor([lower, upper], dtype=torch.float64).clamp(-99, 99).T).T[None]
        signs = torch.tensor([[[1.0, -1, -1, 1]]]).double()
        tables = Tables(signs.new_zeros(1, 2, 1, 1), edges, torch.arange(4)[None, None], signs, signs[..., 0])
        assert float(cell_probabilities(position, tables)) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("lower", "upper", "correlation"),
    [([8, 8], [INF, INF], 0.5), ([6, -INF], [7, -6], 0.8), ([20, 1], [21, 2], -0.3), ([3, 3], [4, 4], -0.95)],
)
def test_far_tails_against_mpmath(lower, upper, correlation):
    spread = np.sqrt(1 - correlation**2)

    def integrand(x):
        low, high = ((bound[1] - correlation * x) / spread for bound in (lower, upper))
        return mpmath.npdf(x) * (
            mpmath.ncdf(-low) - mpmath.ncdf(-high) if low > 0 else mpmath.ncdf(high) - mpmath.ncdf(low)
        )

    breaks = np.linspace(lower[0], min(upper[0], lower[0] + 5), 40)
    expected = mpmath.log(mpmath.quad(lambda x: integrand(x) / integrand(lower[0]), breaks) * integrand(lower[0]))
    assert box(lower, upper, [[1, correlation], [correlation, 1]])[0] == pytest.approx(float(expected), abs=1e-6)


@pytest.mark.parametrize("size", [3, 5])
def test_more_outcomes_are_within_their_stated_error(size):
    covariance, lower, upper = (
        0.5 + 0.5 * np.eye(size),
        np.linspace(-1, 1, size),
        np.append(np.full(size - 1, 1.5), INF),
    )
    expected = np.log(stats.multivariate_normal(cov=covariance, seed=0).cdf(upper, lower_limit=lower))
    found, error = box(lower, upper, covariance)
    assert 0 < error < 0.02
    assert found == pytest.approx(expected, abs=5 * error)


def test_points_give_a_density_and_missing_values_nothing():
    found, _ = box([0, 0.5, -INF], [1, 0.5, INF], [[1, 0.6, 0.2], [0.6, 1, 0.1], [0.2, 0.1, 1]])
    assert np.exp(found) == pytest.approx(stats.norm.pdf(0.5) * np.diff(stats.norm.cdf([0, 1], 0.3, 0.8))[0])
