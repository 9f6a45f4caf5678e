"""The mixed model under each of its distributions, and the mean-constrained mixture alone."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import torchbnp
from tests.geweke import assert_no_host_read, discrepancies, discrepancies_of, mix_statistics, spread_out
from torchbnp.data.reading.table import Table
from torchbnp.distributions.windows import pick
from torchbnp.modelling.problem import bind
from torchbnp.models.mixed.kernel import MixedKernel
from torchbnp.ops.rows.labels import by_label
from torchbnp.zero_mean import constrained_jumps
from torchbnp.zero_mean.centred import CentredLaw
from torchbnp.zero_mean.constrained import ConstrainedLaw, free_moments

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 3)), columns=list("xty")).assign(id=list("aaabbcddd"))
SMOOTH = {"kind": "dirichlet", "scale": 0.7, "smoothness": {"a": 2, "b": 4}}
GAUSSIAN = {"random": "t"}
CONSTRAINED = {"random": "t", "effects": {"kind": "mean_constrained", "components": 3}}
DIRICHLET = {"effects": SMOOTH, "errors": SMOOTH}
OTHER_PRIORS = {
    "random": "t",
    "effects": {"kind": "mean_constrained", "components": 3, "probability": dist.Uniform(0.1, 0.6)},
    "errors": SMOOTH | {"concentration": dist.LogNormal(0.0, 0.7), "smoothness": dist.Kumaraswamy(2.0, 3.0)},
}
SLOPES_AND_ERRORS = CONSTRAINED | {"errors": SMOOTH | {"concentration": 2}}


def tiny(settings):
    model = torchbnp.LinearMixedModel(
        response="y", subject="id", fixed="x + t", coefficient_sd=1, truncation=3, **settings
    )
    return bind(model, Table(FRAME)).kernel()


def statistics(kernel, state):
    named = {"coefficients": state.coefficients, "subjects": state.subjects, "log joint": kernel.log_joint(state)}
    named["squares"] = (kernel._residuals(state) * state.errors.whitening[:, 0]).square().sum(2)  # χ² if one normal
    named |= mix_statistics("effects", state.effects, state.subjects.mT)
    return spread_out(named | mix_statistics("errors", state.errors, kernel._residuals(state)))


MOVES = {
    "sweep": lambda kernel, state, rng: kernel.sweep(state, rng)[0],
    "subjects": lambda kernel, state, rng: kernel.walk_subjects(state, rng)[0],
    "coefficients": lambda kernel, state, rng: kernel.walk_coefficients(state, rng)[0],
    "shears": lambda kernel, state, rng: kernel.shear_effects(
        kernel.effects, state, torch.zeros_like(kernel.response).long(), rng
    ),
}


def run(settings, move="sweep", chains=3000, rounds=12):
    return discrepancies_of(tiny(settings), statistics, chains, rounds, MOVES[move])


@pytest.fixture(autouse=True)
def few_candidates(monkeypatch):
    monkeypatch.setattr(constrained_jumps, "MOST_CANDIDATES", 8)


@pytest.mark.parametrize(
    ("settings", "move"), [(SLOPES_AND_ERRORS, "subjects"), (DIRICHLET, "coefficients"), (GAUSSIAN, "shears")]
)
def test_each_move(settings, move):
    assert run(settings, move, 12_000 if move == "shears" else 3000) == {}


@pytest.mark.parametrize(
    "settings",
    [GAUSSIAN, CONSTRAINED, DIRICHLET, SLOPES_AND_ERRORS, OTHER_PRIORS, GAUSSIAN | {"errors": SMOOTH}],
    ids=["gaussian", "constrained", "dirichlet", "both", "other priors", "errors alone"],
)
def test_the_sweep(settings, kernels):
    assert run(settings) == {}


@pytest.mark.parametrize(
    ("owner", "name", "plant", "settings"),
    [
        (
            MixedKernel,
            "draw_block",
            lambda right: lambda s, *rest: right(replace(s, coefficient_sd=1.3), *rest),
            GAUSSIAN,
        ),
        (
            ConstrainedLaw,
            "_log_prior_of",
            lambda right: lambda s, logit: right(s, logit) + 3 * logit.sigmoid(),
            CONSTRAINED,
        ),
        (CentredLaw, "log_hyperprior", lambda right: lambda s, a, b: right(s, a, b) - a / 2, DIRICHLET),
    ],
)
def test_a_planted_error_fails(monkeypatch, owner, name, plant, settings, references):
    monkeypatch.setattr(owner, name, plant(getattr(owner, name)))
    assert run(settings, "sweep", 1500, 10)


def test_a_planted_error_in_one_move_fails(monkeypatch):
    monkeypatch.setattr(MixedKernel, "_log_coefficients", lambda *_: 0)
    assert run(DIRICHLET, "coefficients")


def jumps(move, settings=CONSTRAINED, chains=3000):
    """The subjects' effects are integrated out, and the draw that would follow hides errors, so neither is made."""
    rng, kernel, found = torch.Generator().manual_seed(0), tiny(settings), []
    for size, repeats in ((chains, 12), (3 * chains, 0)):
        state = kernel.sample_prior(size, rng)
        observing, _ = kernel.simulate(state, rng)
        by_row = torch.zeros_like(observing.response, dtype=torch.int64)
        state, labels = observing.jump([move] * repeats, kernel.effects, state, by_row, rng)
        mix, lines = state.effects, by_label(state.effects.means, labels)
        named = kernel.effects.record(mix) | {"coefficients": state.coefficients, "counts": mix.counts}
        named["whitened"] = free_moments(mix) @ mix.hyper["spread"][:, 0].mT
        gaps = (mix.means[:, :1] - mix.means[:, 1:2]) @ mix.whitening[:, 0].mT
        named["apart"] = gaps.square().sum(2)
        named["residuals"] = observing.response - kernel.designs.fitted(state.coefficients, lines)
        found.append(spread_out(named))
    return discrepancies(*found)


@pytest.mark.parametrize("move", [constrained_jumps.relocate, constrained_jumps.reweigh])
def test_each_jump_and_a_planted_error(move, monkeypatch):
    assert jumps(move) == {}
    monkeypatch.setattr(constrained_jumps, "pick", lambda log_density, rng: pick(log_density / 2, rng))
    assert jumps(move)


def test_each_jump_of_a_heavy_component():
    """Only then does it show whether the other components' density, as a proposal, is normalised."""
    even = {"kind": "mean_constrained", "components": 2, "probability": {"a": 1, "b": 20}}
    assert jumps(constrained_jumps.relocate, CONSTRAINED | {"effects": even}, 30_000) == {}


def alone():
    model = torchbnp.MeanConstrainedMixture(columns=["x", "y"], distribution={"components": 4})
    return bind(model, Table(FRAME)).kernel()


def test_the_mean_constrained_mixture_alone():
    assert discrepancies_of(alone(), lambda kernel, mix: mix_statistics("", mix, kernel.values), 3000, 15) == {}


@pytest.mark.parametrize("settings", [GAUSSIAN, DIRICHLET, SLOPES_AND_ERRORS, None])
def test_a_sweep_makes_no_host_read(settings, rng):
    assert_no_host_read(tiny(settings) if settings else alone(), rng)


def test_growing_a_mixture_gives_the_prior_of_the_longer_one(rng):
    law = tiny(DIRICHLET).errors
    grown = law.extend(law.extend(law.sample_prior(4000, rng), rng), rng)
    exact = replace(law, weights=replace(law.weights, level=5)).sample_prior(8000, rng)
    assert discrepancies(spread_out(law.record(grown)), spread_out(law.record(exact))) == {}
