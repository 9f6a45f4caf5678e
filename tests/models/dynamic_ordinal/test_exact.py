"""The posterior over all 52 partitions of five fish, against sums that use none of the sampler's code."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch
from scipy import stats

from tests.partitions import partition_code
from tests.tiny import CONTINUOUS, tiny_kernel
from torchbnp.ops.rows.layout import Rows

VALUES, PERIODS = np.array([-1.0, -0.7, 0.9, -0.8, 1.2]), [0, 0, 0, 2, 2]
COMPONENTS, CHAINS, PRIOR_DRAWS = 5, 20_000, 400_000


@pytest.mark.slow
def test_partition_frequencies(rng):
    kernel = tiny_kernel((CONTINUOUS, replace(CONTINUOUS, name="y")), sizes=(3, 0, 2), passes=3)
    lower = torch.tensor(np.array([[VALUES, np.full(5, -np.inf)]]))
    upper = torch.tensor(np.array([[VALUES, np.full(5, np.inf)]]))

    # Average p(labels, data | parameters) over the prior, for all 5⁵ labellings.
    labellings, mass = np.array(list(product(range(COMPONENTS), repeat=5))), 0
    for _ in range(PRIOR_DRAWS // 20_000):
        prior = {name: v.numpy() for name, v in kernel.record(kernel.sample_prior(20_000, rng)).items()}
        normal = stats.norm(prior["means"][..., 0][:, PERIODS], np.sqrt(prior["covariances"][:, None, :, 0, 0]))
        terms = (np.exp(prior["log_weights"][:, PERIODS]) * normal.pdf(VALUES[:, None])).swapaxes(0, 1)
        first, second = np.einsum("na,nb->nab", *terms[:2]), np.einsum("na,nb,nc->nabc", *terms[2:])
        mass = mass + (first.reshape(20_000, -1).T @ second.reshape(20_000, -1)).ravel()
    codes, members = np.unique(partition_code(labellings), return_inverse=True)
    exact = np.bincount(members, mass) / mass.sum()

    kernel = replace(kernel, rows=Rows.from_bounds(lower, upper, torch.tensor(PERIODS), 3))
    state = kernel.initial_state(CHAINS, rng)
    for _ in range(40):
        state, _ = kernel.sweep(state, rng)
    sampled = (partition_code(state.mixture.allocation.labels.numpy())[:, None] == codes).mean(0)

    assert len(codes) == 52
    assert (np.abs(sampled - exact) < 4.5 * np.sqrt(exact / CHAINS) + 0.03 * exact).all()  # 3% for the prior average
