import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torchbnp.models.switching.ops.regimes.reference import draw_regime_path, log_sum_over_paths
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.runtime.dispatch import use_kernels


def paths(log_likelihoods, log_initial, log_transitions, count, rng):
    tiled = [part.double().expand(count, *part.shape) for part in (log_likelihoods, log_initial, log_transitions)]
    return draw_regime_path(*tiled, new_key(tiled[0], rng))


def test_path_frequencies_match_enumeration(kernels, rng):
    log_likelihoods = 0.7 * torch.randn(5, 3, generator=rng).double()
    log_initial = torch.tensor([0.2, 0.5, 0.3]).double().log()
    log_moves = torch.tensor([[0.6, 0.4, 0], [0.2, 0.5, 0.3], [0.3, 0.3, 0.4]]).double().log()
    every = torch.tensor(list(itertools.product(range(3), repeat=5)))
    exact = log_initial[every[:, 0]] + log_moves[every[:, :-1], every[:, 1:]].sum(1)
    exact = (exact + log_likelihoods[range(5), every].sum(1)).softmax(0)
    drawn = paths(log_likelihoods, log_initial, log_moves, 100_000, rng)
    counts = (drawn @ 3 ** torch.arange(4, -1, -1)).bincount(minlength=len(every))
    assert counts[exact == 0].sum() == 0
    assert stats.chisquare(counts[exact > 0], 100_000 * exact[exact > 0]).pvalue > 0.001


@pytest.mark.parametrize("periods", [1, 2, 5, 6])
def test_the_sum_over_paths_matches_enumeration(rng, periods):
    log_likelihoods, log_moves = torch.randn(periods, 3, generator=rng), torch.randn(3, 3, generator=rng)
    every = torch.tensor(list(itertools.product(range(3), repeat=periods)))
    exact = log_moves[every[:, :-1], every[:, 1:]].sum(1) + log_likelihoods[range(periods), every].sum(1)
    torch.testing.assert_close(log_sum_over_paths(log_likelihoods[None], log_moves[None])[0], exact.logsumexp(0))


@pytest.mark.parametrize("first", [[1.0, 1, 1, 1], [1.0, 0, 0, 0]])
def test_a_ring_with_sharp_emissions_makes_no_forbidden_move(kernels, rng, first):
    observed = torch.randint(4, (300, 1), generator=rng) * 3.0  # which jumps as the ring cannot
    log_likelihoods = -0.5 * ((observed - 3 * torch.arange(4)) / 0.1) ** 2
    ring = (torch.eye(4) + torch.eye(4).roll(1, 1)).log()
    drawn = paths(log_likelihoods, torch.tensor(first).log(), ring, 20, rng)
    assert set((drawn.diff() % 4).unique().tolist()) == {0, 1}
    assert torch.tensor(first)[drawn[:, 0]].all()


@given(st.integers(1, 130), st.integers(1, 5))
def test_both_bodies_draw_the_same_path(periods, regimes):
    rng = torch.Generator().manual_seed(periods)
    shapes = (3, periods, regimes), (3, regimes), (3, regimes, regimes)
    arguments = [3 * torch.randn(shape, generator=rng).double() for shape in shapes]
    key = new_key(arguments[0], rng)
    fused = draw_regime_path(*arguments, key)
    with use_kernels("reference"):
        assert torch.equal(fused, draw_regime_path(*arguments, key))
