"""The moves that integrate a column out, on their own: the joint distribution, and that they do what they are for."""

from dataclasses import replace

import pytest
import torch

from tests.geweke import discrepancies, spread_out
from tests.tiny import BINARY, CONTINUOUS, FISH, ORDINAL, observing, tiny_kernel
from torchbnp.components.covariances import covariance_of
from torchbnp.inference.diagnostics import diagnose
from torchbnp.models.dynamic_ordinal.ops.coarse import reference as coarse
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.dispatch import use_kernels

CASES = {
    "the response": (FISH, 2, {}),
    "an age": (FISH, 0, {}),
    "common atoms": (FISH, 2, {"atoms": "common"}),
    "a binary column": ((CONTINUOUS, BINARY, ORDINAL), 1, {}),
    "before a binary column": ((ORDINAL, CONTINUOUS, BINARY), 0, {}),
}


def statistics(kernel, state):
    means, whitening = state.mixture.means, state.mixture.whitening
    traces = (state.covariance_scale[:, None] * (whitening.mT @ whitening)).sum(1)
    named = {"means": means[:, :, 0], "covariance": covariance_of(whitening)[:, 0], "traces": traces}
    named["path prior"] = kernel.prior.means.log_prior(state.mean_hyper, means)
    named["distance"] = (means - state.mean_hyper.intercept[:, None, None]) @ state.mean_hyper.whitening.mT[:, None]
    return spread_out(named)


def run(columns, column, settings, chains=3000, rounds=25):
    rng = torch.Generator().manual_seed(0)
    kernel = tiny_kernel(columns, **{"sizes": (5, 0, 4), "truncation": 2} | settings)
    state = kernel.sample_prior(chains, rng)
    priors = kernel.prior.means.for_ops(state.mean_hyper), kernel.prior.covariances.for_ops(state.covariance_scale)
    for _ in range(rounds):
        old = kernel.simulate_rows(state.mixture.sticks, state.mixture.means, state.mixture.whitening, rng)
        rows, key = observing(kernel, old.values, columns).rows, new_key(old.values, rng)
        new = coarse.move_coarse(
            key, column, old.values, rows, old.allocation.labels, old.means, old.whitening, *priors
        )
        state = replace(state, mixture=replace(old, means=new.means, whitening=new.whitening))
    assert new.acceptance[:, :2].mean() > 0.1
    return discrepancies(statistics(kernel, state), statistics(kernel, kernel.sample_prior(4 * chains, rng)))


@pytest.mark.parametrize("case", CASES)
def test_the_moves_keep_the_joint_distribution(case):
    assert run(*CASES[case], chains=8000) == {}


def test_so_does_their_reference():
    with use_kernels("reference"):
        assert run(*CASES["the response"]) == {}


def changed_target(change):
    return "target_of", lambda right: lambda *arguments: change(right(*arguments))


def changed_prior(change):
    return "column_prior", lambda right: lambda *arguments: change(right(*arguments))


PLANTED = {
    "Jacobian": ("stretch_about_anchor", lambda right: lambda *a: (right(*a)[0], 0 * right(*a)[1])),
    "degrees of freedom": changed_target(lambda target: replace(target, df=target.df + 1)),
    "own trace": changed_target(lambda target: replace(target, own_trace=0.8 * target.own_trace)),
    "cross trace": changed_target(lambda target: replace(target, cross_trace=0 * target.cross_trace)),
    "regression on the others": changed_target(lambda target: replace(target, offset=0 * target.offset)),
    "coupling of periods": changed_prior(lambda prior: prior._replace(coupling=0.5 * prior.coupling)),
    "other columns' paths": changed_prior(lambda prior: prior._replace(linear=0.5 * prior.linear)),
}


@pytest.mark.parametrize("term", PLANTED)
def test_an_error_planted_in_any_term_fails(monkeypatch, term):
    name, plant = PLANTED[term]
    monkeypatch.setattr(coarse, name, plant(getattr(coarse, name)))
    with use_kernels("reference"):
        assert run(*CASES["the response"])


def test_they_free_a_component_that_its_latent_values_pin():
    """With 3,000 rows all at the last level, the data leave the latent mean free over a wide range."""
    kernel = tiny_kernel(
        (ORDINAL,), sizes=(3000,), passes=6, truncation=2, atoms="common", priors={"concentration": 0.01}
    )
    lower = torch.full((1, 1, 3000), 0.6, dtype=torch.float64)
    rows = Rows.from_bounds(lower, lower + torch.inf, kernel.rows.group, 1)

    def effective_size(coarse_columns):
        sampler = replace(kernel, rows=replace(rows, coarse_columns=coarse_columns))
        rng, means = torch.Generator().manual_seed(0), []
        state = sampler.initial_state(4, rng)
        for _ in range(400):
            state, _ = sampler.sweep(state, rng)
            means.append(state.mixture.values.mean((1, 2)))
        return float(diagnose(torch.stack(means[100:], 1)).ess)

    assert effective_size((0,)) > 5 * effective_size(())
