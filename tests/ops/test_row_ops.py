"""The ops of row-wise weights, masses and logit sticks, against their references."""

import pytest
import torch

from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.rows.latents.reference import log_masses
from torchbnp.ops.rows.logistic_sticks.reference import stick_regressions
from torchbnp.ops.rows.row_weights.reference import draw_row_labels


def normal(rng, *shape):
    return torch.randn(*shape, generator=rng, dtype=torch.float64)


@pytest.mark.parametrize("columns", [0, 1, 3])
def test_row_labels(bodies, rng, columns):
    values, log_weights = 3 * normal(rng, 3, columns, 300), 3 * normal(rng, 3, 300, 7)
    log_weights[..., ::3] = -torch.inf
    whitening = normal(rng, 3, 7, columns, columns).tril(-1) + normal(rng, 3, 7, columns).exp().diag_embed()
    arguments = values, log_weights, normal(rng, 3, 7, columns), whitening, new_key(values, rng)
    assert draw_row_labels(*arguments).equal(draw_row_labels.__wrapped__(*arguments))


def test_masses(bodies, rng):
    lower = 10 * normal(rng, 3, 300)
    upper = lower + (3 * normal(rng, 3, 300)).exp()
    lower[:, ::4], upper[:, ::5] = -torch.inf, torch.inf
    torch.testing.assert_close(log_masses(lower, upper), log_masses.__wrapped__(lower, upper), rtol=1e-5, atol=1e-4)


def test_stick_regressions(bodies, rng):
    arguments = 10 * normal(rng, 3, 4, 2), torch.randint(5, (3, 300), generator=rng), normal(rng, 300, 2)
    torch.testing.assert_close(stick_regressions(*arguments), stick_regressions.__wrapped__(*arguments))
