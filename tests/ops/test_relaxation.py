"""Each over-relaxed update keeps the joint distribution on its own, and does oppose its last value."""

from dataclasses import replace

import pytest
import torch

from tests.geweke import discrepancies, spread_out
from tests.tiny import BINARY, CONTINUOUS, FISH, ORDINAL, tiny_kernel
from torchbnp.ops.atoms.paths import reference as paths
from torchbnp.ops.atoms.relaxation import reference as relaxation
from torchbnp.ops.atoms.wishart.reference import draw_whitening
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.rows.allocation import reference as allocation
from torchbnp.ops.runtime.dispatch import use_kernels


def covariances(kernel, state, rng):
    mixture, prior = state.mixture, kernel.prior.covariances
    sizes = mixture.allocation.counts.sum(1)
    conditional = prior.df + sizes, state.covariance_scale[:, None] + mixture.allocation.scatter, prior.fixed
    fresh = draw_whitening(*conditional, new_key(sizes, rng))
    whitening = relaxation.relax_whitening(mixture.whitening, fresh, sizes, *conditional, new_key(sizes, rng))
    return replace(mixture, whitening=whitening)


def means(kernel, state, rng):
    mixture, prior = state.mixture, kernel.prior.means.for_ops(state.mean_hyper)
    _, counts, totals, _ = mixture.allocation
    moved = paths.draw_paths(counts, totals, mixture.whitening, prior, new_key(counts, rng), mixture.means)
    return replace(mixture, means=moved)


def labels(kernel, state, rng):
    m = state.mixture
    atoms = m.sticks.log_weights, m.means, m.whitening
    moved = allocation.allocate(m.values, kernel.rows, *atoms, new_key(m.values, rng), m.allocation.labels)
    return replace(m, allocation=moved)


def statistics(kernel, state):
    m, chain = state.mixture, torch.arange(len(state.mixture.values))[:, None]
    own = m.allocation.labels
    residuals = m.values.mT - m.means[chain, kernel.rows.group, own]
    whitened = (m.whitening[chain, own] @ residuals[..., None])[..., 0]
    named = {"squares": whitened.square().mean(1), "mean": whitened.mean(1), "labels": own.double().mean(1)}
    named |= {"cross": (whitened[..., 0] * whitened[..., 2]).mean(1), "whitening": m.whitening.flatten(1, 2)}
    named["density"] = (
        m.whitening.diagonal(dim1=2, dim2=3).log().sum(2)[chain, own] - whitened.square().sum(2) / 2
    ).mean(1)
    return spread_out(named | {"means": m.means[:, -1, 0], "own weight": m.sticks.log_weights[chain, 0, own].mean(1)})


def crowded_kernel(columns, sizes, components):
    """Its components lie close together, so that many rows are in doubt."""
    close = {column.name: 0.15 for column in columns}
    priors = {"initial_variance": close, "innovation_variance": close, "intercept_variance": close, "concentration": 2}
    return tiny_kernel(columns, sizes=sizes, truncation=components, priors=priors)


def run(update, columns=FISH, chains=6000, rounds=15):
    """With two components, one always has enough rows to be over-relaxed."""
    rng, kernel = torch.Generator().manual_seed(0), crowded_kernel(columns, (10, 0, 10), 3 if update is labels else 2)
    state = kernel.sample_prior(chains, rng)
    for _ in range(rounds):
        old = state.mixture
        state = replace(state, mixture=kernel.simulate_rows(old.sticks, old.means, old.whitening, rng))
        for _ in range(3):
            state = replace(state, mixture=update(kernel, state, rng))
    return discrepancies(statistics(kernel, state), statistics(kernel, kernel.sample_prior(4 * chains, rng)))


@pytest.mark.parametrize("update", [covariances, means, labels])
def test_it_keeps_the_joint_distribution(kernels, update):
    assert run(update) == {}


def test_covariances_with_a_binary_column():
    assert run(covariances, (CONTINUOUS, BINARY, ORDINAL)) == {}


PLANTED = {
    "χ's density": (covariances, relaxation, "log_chi_over_normal", lambda right: lambda b, p: right(b, p) + b.log()),
    "covariances' noise": (covariances, relaxation, "NOISE", lambda right: 1.2 * right),
    "means' noise": (means, paths, "normals", lambda right: lambda *a: 1.2 * right(*a)),
    "mirror": (labels, allocation, "mirrored", lambda right: lambda c, old, u: right(c, old, u**2)),
}


@pytest.mark.parametrize("term", PLANTED)
def test_a_planted_error_fails(monkeypatch, term):
    update, module, name, plant = PLANTED[term]
    monkeypatch.setattr(module, name, plant(getattr(module, name)))
    with use_kernels("reference"):
        assert run(update)


@pytest.mark.parametrize(
    ("update", "watched", "most"),
    [
        (covariances, lambda m: m.whitening[:, 0, 1, 0], -0.7),
        (means, lambda m: m.means[:, 0, 0, 0], -0.7),
        (labels, lambda m: m.allocation.counts[:, 0, 0], -0.05),
    ],
)
def test_successive_values_oppose_each_other(rng, update, watched, most):
    kernel = tiny_kernel(
        sizes=(400,),
        truncation=2,
        priors={"concentration": 1, "initial_variance": dict.fromkeys(["age", "x", "y"], 0.01)},
    )
    state, trace = kernel.sample_prior(20, rng), []
    for _ in range(200):
        state = replace(state, mixture=update(kernel, state, rng))
        trace.append(watched(state.mixture))
    centred = torch.stack(trace) - torch.stack(trace).mean(0)
    assert ((centred[1:] * centred[:-1]).mean(0) / centred.var(0)).nanmedian() < most
