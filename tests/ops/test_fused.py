"""Fused bodies against their references, draw for draw."""

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.tiny import BINARY, CONTINUOUS, FISH, ORDINAL, observing, tiny_kernel
from torchbnp.base.state import flatten, to_device
from torchbnp.models.curves.ops.blocks.reference import Blocks, block_grams
from torchbnp.models.dynamic_ordinal.ops.coarse.reference import move_coarse
from torchbnp.models.dynamic_ordinal.ops.passes.reference import KEYS_PER_PASS, gibbs_passes
from torchbnp.models.dynamic_ordinal.ops.relocation.reference import relocate, split_whitening
from torchbnp.models.switching.ops.offers.reference import offer, patterns_of
from torchbnp.models.switching.ops.passes import reference as static
from torchbnp.models.switching.ops.regimes.reference import draw_regime_path
from torchbnp.ops.atoms.conjugate.reference import draw_means, pool
from torchbnp.ops.atoms.paths.reference import draw_paths
from torchbnp.ops.atoms.relaxation.reference import relax_whitening
from torchbnp.ops.atoms.wishart.reference import draw_whitening
from torchbnp.ops.primitives.gamma.reference import invert_upper_gamma, log_upper_gamma
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.primitives.sums.reference import label_sums, run_sums, running_sums
from torchbnp.ops.rows.allocation.reference import allocate, assign, tally
from torchbnp.ops.rows.latents.reference import update_latents
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.dispatch import kernels_for, use_kernels
from torchbnp.ops.runtime.gpu_launch import shuffled_threads
from torchbnp.ops.runtime.guard import tensors_of
from torchbnp.ops.summaries.conditionals.reference import regress
from torchbnp.ops.summaries.rounded.reference import regress_between
from torchbnp.ops.weights.autoregressive.levels.reference import reflect_levels
from torchbnp.ops.weights.autoregressive.moves.reference import update_sticks
from torchbnp.ops.weights.autoregressive.swaps.reference import swap_neighbours
from torchbnp.ops.weights.beta_sticks.reference import draw_beta_sticks
from torchbnp.ops.weights.dirichlet_sticks.reference import Pieces, draw_dirichlet_sticks
from torchbnp.ops.weights.finite_weights.reference import draw_finite_weights
from torchbnp.ops.weights.resampling.reference import resample, weight_sums
from torchbnp.ops.weights.stick_terms.reference import stick_terms

DEVICE = "cpu"
WITH_ANY_BODY = settings(suppress_health_check=[HealthCheck.differing_executors])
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


@pytest.fixture(autouse=True, params=["numba", "warp", pytest.param("cuda", marks=pytest.mark.gpu)])
def body(request):
    global DEVICE
    DEVICE = "cuda" if request.param == "cuda" else "cpu"
    with use_kernels("auto" if request.param == "numba" else "gpu"):
        yield request.param


def both(op, *arguments):
    """Also checks that the fused body leaves its arguments alone, and that the order of its threads changes nothing."""
    given = [to_device(argument, DEVICE) for argument in arguments]
    before = [{name: tensor.clone() for name, tensor in flatten(argument).items()} for argument in given]
    fused = tensors_of(op(*given))
    torch.testing.assert_close([flatten(argument) for argument in given], before, rtol=0, atol=0)
    if kernels_for(torch.device(DEVICE)) == "warp":
        with shuffled_threads(seed=1):
            torch.testing.assert_close(tensors_of(op(*given)), fused, rtol=0, atol=0, equal_nan=True)
    with use_kernels("reference"):
        return to_device(fused, "cpu"), tensors_of(op(*arguments))


def agree(op, *arguments, tolerance=1e-4):
    """The tolerance is for the CPU's bodies, which work in single precision."""
    tolerance = min(tolerance, 1e-7) if kernels_for(torch.device(DEVICE)) == "warp" else tolerance
    torch.testing.assert_close(*both(op, *arguments), rtol=tolerance, atol=tolerance, equal_nan=True)


def test_allocate(case):
    m = case.mixture
    arguments = m.values, case.rows, m.sticks.log_weights, m.means, m.whitening, case.key
    agree(allocate, *arguments, tolerance=1e-9)
    agree(allocate, *arguments, m.allocation.labels, tolerance=1e-9)


@WITH_ANY_BODY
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
    agree(assign, *arguments)
    agree(tally, m.values, case.rows, m.allocation.labels, m.means, tolerance=1e-9)


@pytest.mark.parametrize("size", [2, 5, 6])
def test_draw_beta_sticks(size, rng):
    counts = torch.randint(4, (60, size), generator=rng).double()
    a, b = 0.02 + torch.rand(2, 60, size - 1, generator=rng).double()
    agree(draw_beta_sticks, new_key(counts, rng), counts, a, b)
    agree(draw_beta_sticks, new_key(counts, rng), counts, torch.ones_like(a), b)


def test_offer(rng):
    values, means = (torch.randn(shape, generator=rng).double() for shape in ((5, 3, 150), (5, 4, 3)))
    whitening = torch.eye(3) + 0.3 * torch.rand(5, 4, 3, 3, generator=rng).double().tril()
    log_weights = torch.randn(5, 4, generator=rng).double().log_softmax(1)
    missing = (torch.rand(1, 3, 150, generator=rng) < 0.4) & (torch.arange(150) % 3 != torch.arange(3)[:, None])
    bounds = (values[:1].masked_fill(missing, end) for end in (-np.inf, np.inf))
    patterns = patterns_of(Rows.from_bounds(*bounds, torch.zeros(150, dtype=torch.int64), 1))
    assert len(patterns) == 6
    agree(offer, new_key(values, rng), patterns, values, log_weights, means, whitening)


def test_static_passes():
    case = Case(sizes=(80,), atoms="common")
    m, state = case.mixture, case.state
    ones, scale = torch.ones(4, 4).double(), state.covariance_scale
    base = state.mean_hyper.intercept, state.mean_hyper.whitening
    mixtures = static.StaticPassState(
        m.sticks.log_weights[:, 0], m.means[:, 0], m.whitening, scale, ones, 2 * ones, *base
    )
    priors = static.Hyperpriors(5.0, 6.0, scale[:1], (2.0, 1.0), 7.0, base[0], 3 * scale, 2 * scale)
    keys, lengths = new_key(case.key, case.rng, 3, static.KEYS_PER_PASS), torch.tensor([80, 0, 1, 65])
    agree(static.static_passes, keys, m.values, lengths, mixtures, priors, tolerance=2e-3)


@WITH_ANY_BODY
@given(st.integers(2, 30), st.booleans(), st.floats(0.02, 50))
def test_draw_dirichlet_sticks(size, renormalised, concentration):
    rng = torch.Generator().manual_seed(size)
    counts = (torch.randint(40, (9, size), generator=rng) - 25).clamp(min=0).double()
    pieces = Pieces(counts, -torch.arange(1, 10).double(), torch.tensor([0, 70, 3]).repeat(3).double())
    arguments = new_key(counts, rng), counts, pieces, torch.full((9,), concentration).double(), renormalised
    agree(draw_dirichlet_sticks, *arguments)


@WITH_ANY_BODY
@given(st.integers(2, 30), st.floats(0.2, 50))
def test_draw_finite_weights(size, concentration):
    rng = torch.Generator().manual_seed(size)
    counts = (torch.randint(40, (9, size), generator=rng) - 25).clamp(min=0).double()
    counts[:, -1] += 1
    log_sizes = torch.randn(9, size, generator=rng).double().cumsum(1)
    agree(draw_finite_weights, new_key(counts, rng), counts, log_sizes, torch.full((9,), concentration).double())


def test_conjugate_atoms():
    case = Case(sizes=(30,), atoms="common")
    m, centre, shrinkage = case.mixture, case.state.mean_hyper.intercept, torch.tensor([0.1, 1, 2, 3]).double()
    counts, totals, means = m.allocation.counts[:, 0], m.allocation.totals[:, 0], m.means[:, 0]
    agree(pool, counts, totals, m.allocation.scatter, means, centre, shrinkage)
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
    agree(assign, values, log_weights[:, 0], means[:, 0], whitening, key)


def test_regress_between(rng):
    case = Case(truncation=9)
    record = case.kernel.record(case.state)
    mixture = record["log_weights"][:, 0], record["means"][:, 0], record["covariances"]
    bounds = torch.tensor([(-torch.inf, -1), (-1, -0.9), (-2, 3), (1, torch.inf)]).double()
    points, edges = torch.randn(4, 1, generator=rng).double(), bounds.new_tensor([-torch.inf, -1, 0.3, torch.inf])
    agree(regress_between, *mixture, points, bounds, edges, tolerance=1e-3)


def test_incomplete_gamma():
    shape, log_x = torch.tensor([[-0.7], [0], [0.3], [0.5], [9]]).double(), torch.linspace(-30, 4, 18).double()
    agree(log_upper_gamma, shape, log_x, tolerance=1e-7)
    agree(invert_upper_gamma, shape[:3], log_upper_gamma(shape[:3], log_x)[:, 8:], tolerance=1e-6)


@pytest.mark.parametrize(("periods", "regimes"), [(1, 2), (3, 1), (7, 3), (301, 3)])
def test_draw_regime_path(periods, regimes, rng):
    log_likelihoods = torch.randn(6, periods, regimes, generator=rng).double()
    log_transitions = torch.randn(6, regimes, regimes, generator=rng).double()
    log_transitions[:, 0, 2:] = -torch.inf
    agree(draw_regime_path, log_likelihoods, log_transitions[:, -1], log_transitions, new_key(log_likelihoods, rng))


def test_block_grams(rng):
    """Subject 0 has two copies at the same points, 1 has one point, and 2 has two different blocks."""
    subject, copy = np.repeat([0, 0, 1, 2, 2], [5, 5, 1, 9, 3]), np.repeat([0, 1, 0, 0, 1], [5, 5, 1, 9, 3])
    times = np.concatenate([np.arange(length) for length in (5, 5, 1, 9, 3)]).astype(float)
    blocks = Blocks.of(subject, copy, np.stack([times / 2, times % 2], 1), [np.inf, 1])
    rates, columns = torch.rand(2, 3, 2, generator=rng).double(), torch.randn(1, 23, 3, generator=rng).double()
    agree(block_grams, rates, torch.tensor([0.1, 0.3]).double(), columns, blocks, tolerance=1e-9)


@pytest.mark.parametrize("rows", [1, 64, 5000])
def test_sums(rows, rng):
    terms, labels = torch.randn(3, rows, 2, 2, generator=rng).double(), torch.randint(7, (3, rows), generator=rng)
    agree(running_sums, terms, 1, True)
    agree(running_sums, terms, -1)
    agree(label_sums, terms, labels, 8)
    agree(run_sums, terms, labels.sort(1).values, 8)
    agree(run_sums, terms[..., 0, 0], labels[:1].sort(1).values, 8)


def test_latents_in_far_tails_and_narrow_intervals():
    ends = [(40, torch.inf), (8, 8 + 1e-6), (-torch.inf, -300), (-4.6, -4.4), (-torch.inf, torch.inf), (2, 2), (-1, 30)]
    lower, upper = torch.tensor(ends * 30, dtype=torch.float64).T[:, None, None]
    labels, one = torch.zeros(1, 210, dtype=torch.int64), torch.ones(1, 1, 1, 1, dtype=torch.float64)
    rows = Rows.from_bounds(lower, upper, labels[0], 1)
    agree(update_latents, torch.zeros_like(lower), rows, labels, 0 * one, one, torch.tensor([7]))


@pytest.mark.parametrize(("length", "components", "columns"), [(1, 1, 1), (300, 35, 1), (40, 3, 17)])
def test_log_densities_in_single_precision(length, components, columns, rng):
    def normal(*shape):
        return torch.randn(2, *shape, generator=rng, dtype=torch.float64)

    log_weights, whitening = normal(components), torch.eye(columns) + normal(components, columns, columns).tril(-1) / 4
    log_weights[:, :-1:3] = -torch.inf
    key = torch.tensor([5, 2**62 - 1])
    with use_kernels(precision="float32"):
        fused, reference = both(
            assign, normal(columns, length), log_weights, normal(components, columns), whitening, key
        )
    torch.testing.assert_close(fused, reference, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("particles", [1, 7, 5000])
def test_the_particles_weights(particles, rng):
    log_weights = 3 * torch.randn(particles, generator=rng).double() - 2000
    log_weights[1::3] = -torch.inf
    agree(weight_sums, log_weights)
    agree(resample, log_weights, torch.tensor([0.3]).double())
