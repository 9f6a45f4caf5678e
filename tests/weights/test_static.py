"""Each kind of weights under each truncation: its update leaves the joint distribution with the counts invariant."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchbnp
from tests.geweke import discrepancies
from torchbnp.distributions import draws
from torchbnp.ops.runtime.dispatch import use_kernels
from torchbnp.weights import base, jumps, random_size, sticks
from torchbnp.weights.build import build_weights
from torchbnp.weights.settings import METHODS, Weights

ALL = [(kind, method) for kind, methods in METHODS.items() for method in methods]
PRIORS = {
    "stick_breaking": {"a": {"prior": "inverse_gamma", "shape": 3, "scale": 3}},
    "inverse_gaussian": {"concentration": {"prior": "uniform", "lower": 0.2, "upper": 5}},
}
ROWS = 6


def weights_of(kind, method, level=4, **parameters):
    return build_weights(Weights(kind=kind, **parameters or PRIORS.get(kind, {})), method, level, ROWS)


def counts_of(state, rng, rows=ROWS):
    labels = draws.categorical(state.log_masses, rows, rng)
    return torch.zeros_like(state.log_masses).scatter_add_(1, labels, torch.ones_like(labels).double())


def statistics(weights, state, counts):
    log_weights = state.log_weights
    named = state.parameters | {
        "edge": state.edge,
        "total": state.log_masses.logsumexp(1),
        "largest": log_weights.amax(1),
        "atoms": log_weights.isfinite().sum(1),
        "clusters": (counts > 0).sum(1),
        "likelihood": torch.where(counts > 0, counts * log_weights, 0).sum(1),
        "empty weight": torch.where(counts > 0, 0, log_weights.exp()).sum(1),
        "log prior": weights.log_prior(state),
    }
    if not isinstance(weights, jumps.CompoundPoisson):  # which puts the occupied components first
        named |= {"first": log_weights[:, 0], "last": log_weights[:, -1], "first count": counts[:, 0]}
    if isinstance(weights, random_size.FiniteMixture):  # whose unused places have a log weight of minus infinity
        named |= {"first": named["first"].exp(), "last": named["last"].exp(), "first used": named["first"].isfinite()}
    return {name: values.double().numpy().round(9) for name, values in named.items()}


def run(weights, chains=6000, rounds=15):
    rng = torch.Generator().manual_seed(0)
    state, fresh = weights.sample_prior(chains, rng), weights.sample_prior(4 * chains, rng)
    for _ in range(rounds):
        counts = counts_of(state, rng)
        state, order, acceptance = weights.update(state, counts, rng)
        assert all(rate.mean() > 0.05 for rate in acceptance.values()), acceptance
    sampled = statistics(weights, state, counts.gather(1, order))
    return discrepancies(sampled, statistics(weights, fresh, counts_of(fresh, rng)))


@pytest.mark.parametrize(("kind", "method"), ALL)
def test_joint_distribution(kind, method):
    assert run(weights_of(kind, method)) == {}


@pytest.mark.parametrize("method", METHODS["stick_breaking"])
def test_joint_distribution_with_a_shape_for_each_stick(method):
    assert run(weights_of("stick_breaking", method, a=[3, 0.3], b=[0.5, 4, 1])) == {}


def test_joint_distribution_on_the_reference_ops():
    with use_kernels("reference"):
        assert run(weights_of("generalised_gamma", "ferguson_klass"), 500, 5) == {}


def shifted(right):
    return lambda *arguments: right(*arguments) + 0.5


def without_jacobian(right):
    return lambda prior, value: right(prior, value) - value.log()


def unconditional_swaps(right):
    return lambda self, values, counts, rng: (right(self, values, counts, rng)[0].roll(1, 1), {})


def flat_tilt(right):
    return lambda self, values, counts: right(self, values, counts) - values["tilt"]


@pytest.mark.parametrize(
    ("case", "owner", "name", "plant"),
    [
        (("dirichlet", "finite_dirichlet"), base, "unconstrained_log_prob", without_jacobian),
        (("pitman_yor", "renormalised"), sticks, "_log_whole", shifted),
        (("pitman_yor", "stick_breaking"), sticks.BetaSticks, "_reorder", unconditional_swaps),
        (("geometric", "renormalised"), sticks.BetaSticks, "_reorder", unconditional_swaps),
        (("generalised_gamma", "ferguson_klass"), jumps.FergusonKlass, "_log_marginal", flat_tilt),
        (("dirichlet", "compound_poisson"), jumps.Jumps, "_log_integrals", shifted),
    ],
)
def test_a_planted_error_fails(monkeypatch, case, owner, name, plant, references):
    monkeypatch.setattr(owner, name, plant(getattr(owner, name)))
    assert run(weights_of(*case), 2000, 5)


@pytest.mark.parametrize(("kind", "method"), [pair for pair in ALL if pair[1] != "finite_dirichlet"])
def test_added_levels_follow_the_longer_prior(rng, kind, method):
    short, long = weights_of(kind, method, 10), weights_of(kind, method, 14)
    state, fresh = short.sample_prior(10_000, rng), long.sample_prior(20_000, rng)
    edge, added = state.edge, []
    for level in range(10, 14):
        log_masses, edge = short.extend(state.parameters, edge, level, rng)
        added.append(log_masses)
    grown, order = short.join(state, torch.cat(added, 1), edge)
    kept = grown.log_masses.isfinite() & (order != (9 if short.has_catch_all else -1))
    assert torch.equal(torch.cat([state.log_masses, *added], 1).gather(1, order)[kept], grown.log_masses[kept])
    sampled, exact = (statistics(long, each, counts_of(each, rng)) for each in (grown, fresh))
    if method == "ferguson_klass":  # exchangeable, though the added jumps come last
        sampled = {name: values for name, values in sampled.items() if "first" not in name and name != "last"}
    assert discrepancies(sampled, exact) == {}


@pytest.mark.parametrize(
    ("kind", "method", "fixed"),
    [
        *(("dirichlet", method, {}) for method in METHODS["dirichlet"]),
        ("pitman_yor", "renormalised", {"discount": 0.25}),
        ("stick_breaking", "stick_breaking", {"a": 2.5}),
        ("geometric", "renormalised", {}),
        ("generalised_gamma", "compound_poisson", {"discount": 0.2}),
        ("inverse_gaussian", "ferguson_klass", {}),
    ],
)
def test_the_helper_gives_the_expected_clusters(rng, kind, method, fixed):
    settings = torchbnp.parameters_for_clusters(4.5, 12, kind, **fixed)
    assert torchbnp.expected_clusters(12, **settings) == pytest.approx(4.5, abs=1e-4)
    weights = build_weights(Weights(kind=kind, expected_clusters=4.5, **fixed), method, 400, 12)
    clusters = (counts_of(weights.sample_prior(5000, rng), rng, 12) > 0).sum(1).numpy()
    assert clusters.mean() == pytest.approx(4.5, abs=4 * stats.sem(clusters) + 0.02)


@pytest.mark.parametrize(("rows", "concentration"), [(1, 1), (82, 1), (3000, 0.2), (500, 40)])
def test_generalised_gamma_with_no_discount_expects_as_the_dirichlet_process(rows, concentration):
    exact = (concentration / (concentration + np.arange(rows))).sum()
    for kind, more in (("dirichlet", {}), ("generalised_gamma", {"discount": 0})):
        assert torchbnp.expected_clusters(rows, kind, concentration=concentration, **more) == pytest.approx(exact, 1e-3)


def test_error_bound(rng):
    for rows, components, concentration in ((150, 20, 5), (1000, 60, 2), (10, 3, 1)):
        hazard = stats.gamma(components - 1, scale=1 / concentration)
        reached = lambda x, n=rows, pdf=hazard.pdf: -np.expm1(n * np.log1p(-np.exp(-x))) * pdf(x)  # noqa: E731
        exact = 4 * integrate.quad(reached, 0, 80, epsabs=0, limit=300)[0]
        assert torchbnp.truncation_error_bound(rows, components, concentration) == pytest.approx(exact, rel=0.02)
    state = weights_of("pitman_yor", "stick_breaking", 15, concentration=1, discount=0.3).sample_prior(50_000, rng)
    simulated = 4 * (counts_of(state, rng, 10)[:, -1] > 0).double().mean()
    assert torchbnp.truncation_error_bound(10, 15, 1, 0.3) == pytest.approx(float(simulated), rel=0.03)
