import mpmath
import pytest
import torch

from torchbnp.ops.primitives.gamma.reference import invert_upper_gamma, log_upper_gamma

SHAPES = [-0.999, -0.5, -1e-3, -1e-9, 0, 1e-4, 0.3, 0.5, 1, 2.7, 80.5]
LOG_X = [-500, -30, -3, 0, 0.69, 0.7, 1.5, 4.5, 7]


def test_against_mpmath(kernels):
    with mpmath.workdps(60):
        exact = [[float(mpmath.log(mpmath.gammainc(s, mpmath.exp(x)))) for x in LOG_X] for s in SHAPES]
    shapes, log_x, exact = (torch.tensor(values, dtype=torch.float64) for values in (SHAPES, LOG_X, exact))
    torch.testing.assert_close(log_upper_gamma(shapes[:, None], log_x), exact, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("shape", [*SHAPES, 20_000.5])
def test_inversion(kernels, shape):
    """At the targets that drawing above a threshold asks for."""
    shape, uniform = torch.tensor(shape).double(), torch.tensor([1e-12, 0.01, 0.5, 0.99, 1 - 1e-7]).double()
    least = torch.tensor(LOG_X).double()[:, None]
    target = log_upper_gamma(shape, least) + uniform.log()
    found = invert_upper_gamma(shape, target)
    torch.testing.assert_close(log_upper_gamma(shape, found), target, rtol=1e-12, atol=1e-8)
    assert (found >= least).all()
