"""The move that serves any prior on one number."""

import pytest
import torch

from torchbnp.distributions.scalar_priors import distribution_of, walk
from torchbnp.distributions.seeding import seeded_from
from torchbnp.distributions.settings import BetaPrior, GammaPrior
from torchbnp.testing import compare_draws

NOISE = 0.2


@pytest.mark.parametrize("prior", [GammaPrior(shape=2, rate=3), BetaPrior(a=2, b=3)], ids=["positive", "bounded"])
def test_the_walk_keeps_the_joint_distribution(prior):
    rng = torch.Generator().manual_seed(0)
    with seeded_from(rng):
        start, fresh = distribution_of(prior).sample((2, 20_000))
    errors, fresh_errors = NOISE * torch.randn(2, len(start), generator=rng, dtype=start.dtype)
    observed = start + errors
    moved = walk(prior, start, lambda value: -((observed - value) / NOISE).square() / 2, rng)
    assert (moved != start).double().mean() > 0.9
    result = compare_draws({"value": moved, "error": observed - moved}, {"value": fresh, "error": fresh_errors})
    assert result, result
