"""Fused bodies against their references, draw for draw."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.tiny import BINARY, CONTINUOUS, FISH, ORDINAL, observing, tiny_kernel
from torchbnp.ops.allocation.reference import allocate, assign, tally
from torchbnp.ops.beta_sticks.reference import draw_beta_sticks
from torchbnp.ops.coarse.reference import move_coarse
from torchbnp.ops.conditionals.reference import regress
from torchbnp.ops.conjugate.reference import draw_means, pool
from torchbnp.ops.dirichlet_sticks.reference import Pieces, draw_dirichlet_sticks
from torchbnp.ops.latents.reference import update_latents
from torchbnp.ops.passes.reference import KEYS_PER_PASS, gibbs_passes
from torchbnp.ops.paths.reference import draw_paths
from torchbnp.ops.random.reference import new_key
from torchbnp.ops.relaxation.reference import relax_whitening
from torchbnp.ops.relocation.reference import relocate, split_whitening
from torchbnp.ops.rows import Rows
from torchbnp.ops.runtime.dispatch import use_kernels
from torchbnp.ops.static_passes import reference as static
from torchbnp.ops.stick_levels.reference import reflect_levels
from torchbnp.ops.stick_moves.reference import update_sticks
from torchbnp.ops.stick_swaps.reference import swap_neighbours
from torchbnp.ops.stick_terms.reference import stick_terms
from torchbnp.ops.wishart.reference import draw_whitening
from torchbnp.state import flatten

SHAPES = {
    "all different": {"sizes": (70, 0, 1, 129, 64, 5), "truncation": 7},
    "all equal": {"sizes": (3, 0, 0), "truncation": 3},
    "common atoms": {"sizes": (30, 90), "atoms": "common"},
    "binary": {"columns": (CONTINUOUS, BINARY, ORDINAL), "sizes": (40, 40)},
}


class Case:
    def __init__(self, columns=FISH, chains=None, seed=0, **settings):
        self.rng = torch.Generator().manual_seed(seed)
        kernel = tiny_kernel(columns, **settings)
        self.state = kernel.sample_prior(chains or (3 if settings.get("truncation") == 3 else 4), self.rng)
        self.mixture = self.state.mixture
        self.kernel = observing(kernel, self.mixture.values, columns)
        self.prior, self.rows = self.kernel.prior, self.kernel.rows
        self.key = new_key(self.mixture.values, self.rng)


@pytest.fixture(params=SHAPES)
def case(request):
    return Case(**SHAPES[request.param])


def both(op, *arguments):
    """Also checks that the fused body leaves its arguments alone."""
    before = [{name: tensor.clone() for name, tensor in flatten(argument).items()} for argument in arguments]
    fused = op(*arguments)
    torch.testing.assert_close([flatten(argument) for argument in arguments], before, rtol=0, atol=0)
    with use_kernels("reference"):
        return flatten(fused), flatten(op(*arguments))


def agree(op, *arguments, tolerance=1e-4):
    torch.testing.assert_close(*both(op, *arguments), rtol=tolerance, atol=tolerance)


def test_allocate(case):
    m = case.mixture
    arguments = m.values, case.rows, m.sticks.log_weights, m.means, m.whitening, case.key
    agree(allocate, *arguments, tolerance=1e-9)
    agree(allocate, *arguments, m.allocation.labels, tolerance=1e-9)


@given(st.lists(st.integers(0, 140), min_size=1, max_size=4), st.integers(2, 40), st.integers(1, 5))
def test_allocate_at_any_size(sizes, components, chains):
    case = Case(sizes=(*sizes, 3), truncation=components, chains=chains)
    m = case.mixture
    arguments = (m.values, case.rows, m.sticks.log_weights, m.means, m.whitening, case.key)
    fused, reference = both(allocate, *arguments)
    assert (fused["labels"] != reference["labels"]).sum() <= 1  # single precision may round across a boundary
    torch.testing.assert_close(fused, flatten(tally(m.values, case.rows, fused["labels"], m.means)))


def test_update_latents(case):
    m = case.mixture
    agree(update_latents, m.values, case.rows, m.allocation.labels, m.means, m.whitening, case.key)


def test_draw_paths(case):
    m, prior = case.mixture, case.prior.means.for_ops(case.state.mean_hyper)
    agree(draw_paths, m.allocation.counts, m.allocation.totals, m.whitening, prior, case.key)
    previous = m.means.expand_as(m.allocation.totals).contiguous()
    agree(draw_paths, m.allocation.counts, m.allocation.totals, m.whitening, prior, case.key, previous)


def test_draw_whitening(case):
    counts, scatter = case.mixture.allocation.counts, case.mixture.allocation.scatter
    scale = scatter + case.state.covariance_scale[:, None]
    agree(draw_whitening, counts.sum(1) + 3.1, scale, case.prior.covariances.fixed, case.key)
    conditional, previous = (counts.sum(1) + 3.1, scale, case.prior.covariances.fixed), case.mixture.whitening
    agree(relax_whitening, previous, 2 * previous, counts.sum(1), *conditional, case.key)


def test_update_sticks(case):
    agree(update_sticks, case.key, case.mixture.sticks, case.mixture.allocation.counts, case.prior.weights.for_ops())


def test_reflect_levels(case):
    agree(reflect_levels, case.key, case.mixture.sticks, case.mixture.allocation.counts, tolerance=1e-9)


def test_swap_neighbours():
    case = Case(chains=50)
    agree(swap_neighbours, case.key, case.mixture.sticks, tolerance=1e-9)


def test_move_coarse(case):
    m, prior, state = case.mixture, case.prior, case.state
    priors = prior.means.for_ops(state.mean_hyper), prior.covariances.for_ops(state.covariance_scale)
    for column in case.rows.coarse_columns:
        agree(move_coarse, case.key, column, m.values, case.rows, m.allocation.labels, m.means, m.whitening, *priors)


def test_move_coarse_with_remote_rows(case):
    """Means far from their rows' intervals are beyond single precision."""
    m, prior, state = case.mixture, case.prior, case.state
    priors = prior.means.for_ops(state.mean_hyper), prior.covariances.for_ops(state.covariance_scale)
    agree(move_coarse, case.key, 2, m.values, case.rows, m.allocation.labels, m.means + 30, m.whitening, *priors)


def test_relocate(case):
    m, coarse = case.mixture, case.rows.coarse_columns
    agree(split_whitening, m.whitening, coarse, tolerance=1e-8)
    sequential, labels = split_whitening(m.whitening, coarse).sequential, m.allocation.labels
    torch.testing.assert_close(sequential.mT @ sequential, m.whitening.mT @ m.whitening)
    agree(relocate, m.values, case.rows, labels, labels.flip(1), m.means, sequential, case.key)


def test_gibbs_passes(case):
    prior, state = case.prior, case.state
    priors = (
        prior.weights.for_ops(),
        prior.means.for_ops(state.mean_hyper),
        prior.covariances.for_ops(state.covariance_scale),
    )
    keys = new_key(case.key, case.rng, 4, KEYS_PER_PASS)
    agree(gibbs_passes, keys, case.mixture, case.rows, *priors, tolerance=2e-3)


@pytest.mark.parametrize("known", [0, 1, 2])
@pytest.mark.parametrize("cuts", [[], [-3.0, 0.2, 0.3]])
def test_regress(known, cuts, rng):
    case = Case(truncation=9)
    record, size = case.kernel.record(case.state), known + 1
    mixture = record["log_weights"][:, 0], record["means"][:, 0, :, :size], record["covariances"][..., :size, :size]
    points = 2 * torch.randn(70, known, generator=rng, dtype=torch.float64)
    fused, reference = both(regress, *mixture, points, points.new_tensor([-torch.inf, *cuts, torch.inf]))
    torch.testing.assert_close(fused, reference, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(fused["probabilities"], reference["probabilities"], rtol=1e-3, atol=1e-15)


def test_the_thread_count_changes_nothing():
    case = Case(sizes=(900, 700), chains=5)
    results = []
    try:
        for threads in (3, 1):
            torch.set_num_threads(threads)
            results.append(flatten(case.kernel.sweep(case.state, torch.Generator().manual_seed(1))[0]))
    finally:
        torch.set_num_threads(1)
    torch.testing.assert_close(*results, rtol=0, atol=0)


@pytest.mark.parametrize("sticks", [5, 6])
def test_stick_terms(sticks):
    counts = torch.tensor([3, 0, 1, 40, 0, 0]).double().repeat(6, 1)
    log_extra = torch.tensor([-torch.inf, 0, 5, 13.9, 20, 5000]).double()
    a, b = torch.tensor([[1.0], [0.3]] * 3).double().expand(-1, sticks), 0.2 + torch.arange(sticks).double()[None]
    agree(stick_terms, counts, a, b, log_extra, tolerance=1e-7)


def test_assign_and_tally(case):
    m = case.mixture
    arguments = (m.values, m.sticks.log_weights[:, 0], m.means[:, 0], m.whitening, case.key)
    agree(lambda *given: dict(enumerate(assign(*given))), *arguments)
    agree(tally, m.values, case.rows, m.allocation.labels, m.means, tolerance=1e-9)


@pytest.mark.parametrize("size", [2, 5, 6])
def test_draw_beta_sticks(size, rng):
    counts = torch.randint(4, (60, size), generator=rng).double()
    a, b = 0.02 + torch.rand(2, 60, size - 1, generator=rng).double()
    agree(lambda *given: dict(enumerate(draw_beta_sticks(*given))), new_key(counts, rng), counts, a, b)


def test_static_passes():
    case = Case(sizes=(80,), atoms="common")
    m, prior, state = case.mixture, case.prior, case.state
    ones, scale = torch.ones(4, 4).double(), state.covariance_scale
    mixtures = static.StaticPassState(m.sticks.log_weights[:, 0], m.means[:, 0], m.whitening, scale, ones, 2 * ones)
    priors = prior.means.for_ops(state.mean_hyper), static.Hyperpriors(5.0, 6.0, scale[:1], (2.0, 1.0))
    keys, lengths = new_key(case.key, case.rng, 3, static.KEYS_PER_PASS), torch.tensor([80, 0, 1, 65])
    agree(static.static_passes, keys, m.values, lengths, mixtures, *priors, tolerance=2e-3)


@given(st.integers(2, 30), st.booleans(), st.floats(0.02, 50))
def test_draw_dirichlet_sticks(size, renormalised, concentration):
    rng = torch.Generator().manual_seed(size)
    counts = (torch.randint(40, (9, size), generator=rng) - 25).clamp(min=0).double()
    pieces = Pieces(counts, -torch.arange(1, 10).double(), torch.tensor([0, 70, 3]).repeat(3).double())
    arguments = new_key(counts, rng), counts, pieces, torch.full((9,), concentration).double(), renormalised
    agree(lambda *given: dict(enumerate(draw_dirichlet_sticks(*given))), *arguments)


def test_conjugate_atoms():
    case = Case(sizes=(30,), atoms="common")
    m, centre, shrinkage = case.mixture, case.state.mean_hyper.intercept, torch.tensor([0.1, 1, 2, 3]).double()
    counts, totals, means = m.allocation.counts[:, 0], m.allocation.totals[:, 0], m.means[:, 0]
    agree(lambda *given: dict(enumerate(pool(*given))), counts, totals, m.allocation.scatter, means, centre, shrinkage)
    agree(draw_means, means, m.whitening, counts, shrinkage, case.key)


def test_slight_components_are_passed_over_without_changing_a_draw(rng):
    values, group = torch.randn(8, 1, 20_000, generator=rng).double(), torch.zeros(20_000, dtype=torch.int64)
    log_weights, whitening = -torch.arange(20.0).double().repeat(8, 1, 1), torch.ones(8, 20, 1, 1).double()
    arguments = values, Rows.from_bounds(values, values, group, 1), log_weights, 0 * whitening[:, None, :, 0], whitening
    fused, reference = both(allocate, *arguments, new_key(values, rng))
    assert (reference["labels"] > 6).sum() > 100
    assert (fused["labels"] != reference["labels"]).sum() <= 1


@pytest.mark.parametrize("groups", [1, 2])
def test_many_dimensions(groups, rng):
    def normal(*shape):
        return torch.randn(2, *shape, generator=rng, dtype=torch.float64)

    values, whitening = normal(50, 600), torch.eye(50) + normal(5, 50, 50).tril(-1) / 30
    rows, key = Rows.from_bounds(values, values, (torch.arange(600) >= 330).long(), 2), new_key(values, rng)
    log_weights, means = normal(2, 5), normal(groups, 5, 50) / 5
    agree(allocate, values, rows, log_weights, means, whitening, key, tolerance=1e-9)
    agree(lambda *given: dict(enumerate(assign(*given))), values, log_weights[:, 0], means[:, 0], whitening, key)
