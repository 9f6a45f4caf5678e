"""The design against plain matrices, and predictions against quadrature."""

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

from tests.regression.test_joint_distribution import CASES, HAUL, LINE, SMOOTH, tiny
from torchbnp.regression.approximation import Normal, Quadratic
from torchbnp.regression.families.ordinal import Ordinal
from torchbnp.regression.fitted import NewGroup
from torchbnp.regression.kernel import RegressionKernel
from torchbnp.regression.terms import Group


@pytest.mark.parametrize("case", CASES)
def test_eliminating_the_groups_gives_the_whole_normal(case, rng):
    moves = tiny(case).moves
    design, size = moves.design, moves.design.dense + moves.design.groups
    matrix = design.predictor(torch.eye(size).double()).T
    predictor, score, curvature = torch.rand(3, 1, len(matrix), generator=rng).double()
    prior = moves.prior.given(moves.prior.sample_hyper(1, rng), torch.randn(1, size, generator=rng).double())
    spread = torch.full((1, 1), 0.7, dtype=torch.float64)
    normal = Normal.of(design, Quadratic.fitted(design, predictor, score, curvature), prior, moves.offset, spread)
    score, curvature = score / spread**2, curvature / spread**2

    prior_precision = prior.pull(prior.mean + torch.eye(size))
    covariance = (matrix.T @ (curvature.T * matrix) + prior_precision).inverse()
    mean = covariance @ (
        matrix.T @ (score + curvature * (predictor - moves.offset))[0] + prior_precision @ prior.mean[0]
    )
    roots = torch.cat([normal.effects(white[None]) - mean for white in torch.eye(size).double()])
    torch.testing.assert_close(normal.effects(torch.zeros(1, size).double())[0], mean)
    torch.testing.assert_close(roots.T @ roots, covariance)
    torch.testing.assert_close(normal.log_jacobian()[0], covariance.logdet() / 2)
    vector = torch.randn(1, size, generator=rng).double()
    torch.testing.assert_close(normal.white(normal.effects(vector)), vector)
    torch.testing.assert_close(normal.white_gradient(vector), vector @ roots.T)


def test_a_smooth_goes_on_straight():
    beyond = SMOOTH.basis(np.array([1.0, 2.0, 3.0])).toarray()
    np.testing.assert_allclose(beyond[2] - beyond[1], beyond[1] - beyond[0])
    np.testing.assert_allclose(
        SMOOTH.basis(np.array([0.9999])).toarray()[0], beyond[0] - 1e-4 * (beyond[1] - beyond[0])
    )


def test_the_ordinal_likelihood_is_the_cumulative_logit_and_has_its_derivatives(rng):
    counts = torch.randint(4, (1, 4, 6), generator=rng).double()
    predictor = (3 * torch.randn(1, 6, generator=rng).double()).requires_grad_()
    family, gaps = Ordinal(counts), torch.tensor([[0.5, 2.0]]).double()
    past = torch.sigmoid(predictor - torch.tensor([-np.inf, 0, 0.5, 2.5, np.inf])[:, None])
    torch.testing.assert_close(
        found := family.log_likelihood(predictor, gaps)[0], (counts * (-past.diff(dim=0)).log()).sum()
    )
    (score,) = torch.autograd.grad(found, predictor, create_graph=True)
    (second,) = torch.autograd.grad(score.sum(), predictor)
    torch.testing.assert_close(family.derivatives(predictor, gaps), (score, -second))


@pytest.mark.parametrize("case", CASES)
def test_each_family_has_the_derivatives_of_its_likelihood(case, rng):
    kernel = tiny(case)
    kernel, state = kernel.simulate(kernel.sample_prior(5, rng), rng)
    family, now = kernel.moves.family, state.parameters
    predictor = kernel.moves.predictor(now.effects)
    step = 1e-4 * torch.eye(10).double()

    def fit(shift):
        return torch.stack([family.log_likelihood(predictor + shift * each, now.gaps) for each in step], 1)

    numerical = (fit(1) - fit(-1)) / 2e-4, (2 * fit(0) - fit(1) - fit(-1)) / 1e-8
    torch.testing.assert_close(family.derivatives(predictor, now.gaps), numerical, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("sd", [0.1, 1.9, 5.0])
def test_the_average_over_groups(sd):
    log_odds = torch.tensor([[[-40, -7.3, -0.2, 1.25, 6.1]]]).double()

    def exact(shift, spread):
        def integrand(z, centre):
            return special.expit(centre + shift + spread * z) * stats.norm.pdf(z)

        return np.array(
            [integrate.quad(integrand, -12, 12, (each,), epsabs=0)[0] for each in log_odds.flatten().tolist()]
        )

    scale = torch.tensor([[sd]]).double()
    np.testing.assert_allclose(NewGroup.normal(scale).averaged(log_odds).sigmoid().flatten(), exact(0, sd), atol=1e-3)
    atoms, weights = torch.tensor([[[-1.0, 2.0]]]).double(), torch.tensor([[[0.7, 0.3]]]).double()
    mixture = NewGroup.mixture(scale, 0.36 + 0 * scale, atoms, weights.log())
    expected = 0.7 * exact(-0.8 * sd, 0.6 * sd) + 0.3 * exact(1.6 * sd, 0.6 * sd)
    np.testing.assert_allclose(mixture.averaged(log_odds).sigmoid().flatten(), expected, atol=1e-3)


def test_a_mixture_needs_an_intercept_to_shift_against():
    mixture = Group(name="haul", column="haul", size=HAUL.size, sd=1.0, is_mixture=True)
    with pytest.raises(ValueError, match="needs the intercept"):
        RegressionKernel.of([LINE[1], mixture], {}, None)
