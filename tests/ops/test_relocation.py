"""Moving labels with their latent values keeps the joint distribution, and planted errors do not."""

from dataclasses import replace

import pytest
import torch

from tests.geweke import discrepancies
from tests.ops.test_relaxation import crowded_kernel, statistics
from tests.tiny import AGE, BINARY, FISH, ORDINAL, observing
from torchbnp.models.dynamic_ordinal.ops.relocation import reference as relocation
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.rows.allocation.reference import allocate, tally
from torchbnp.ops.runtime.dispatch import use_kernels


def run(columns=FISH, chains=6000, rounds=8):
    rng, kernel = torch.Generator().manual_seed(0), crowded_kernel(columns, (20, 20), 3)
    state = kernel.sample_prior(chains, rng)
    m = state.mixture
    rows, values, labels = observing(kernel, m.values, columns).rows, m.values, m.allocation.labels
    sequential, fine = relocation.split_whitening(m.whitening, rows.coarse_columns)
    for _ in range(rounds):
        proposed = allocate(values, rows, m.sticks.log_weights, m.means, fine, new_key(values, rng), labels).labels
        values, labels, _ = relocation.relocate(
            values, rows, labels, proposed, m.means, sequential, new_key(values, rng)
        )
    assert (labels != m.allocation.labels).double().mean() > 0.05, "the move hardly moves"
    assert ((values >= rows.lower) & (values <= rows.upper)).all()
    moved = replace(state, mixture=replace(m, values=values, allocation=tally(values, rows, labels, m.means)))
    return discrepancies(statistics(kernel, moved), statistics(kernel, kernel.sample_prior(4 * chains, rng)))


@pytest.mark.parametrize("columns", [FISH, (AGE, BINARY, ORDINAL)], ids=["a fine column", "none"])
def test_it_keeps_the_joint_distribution(kernels, columns):
    assert run(columns) == {}


PLANTED = {
    "log_normal_mass": lambda right: lambda lower, upper: 0.7 * right(lower, upper),
    "in_sequence": lambda right: lambda *arguments: (right(*arguments)[0], 1.2 * right(*arguments)[1]),
    "split_whitening": lambda right: lambda whitening, coarse: (right(whitening, coarse).sequential, whitening),
}


@pytest.mark.parametrize("name", PLANTED)
def test_a_planted_error_fails(monkeypatch, name):
    monkeypatch.setattr(relocation, name, PLANTED[name](getattr(relocation, name)))
    with use_kernels("reference"):
        assert run()
