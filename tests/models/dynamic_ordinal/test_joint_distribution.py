"""The whole sweep leaves the joint distribution of parameters and data invariant, and planted errors do not."""

from dataclasses import replace

import pytest
import torch

from benchmarks import paper_updates
from benchmarks.paper_updates import PaperKernel
from tests.geweke import discrepancies
from tests.geweke import plant as plant_text
from tests.tiny import AGE, BINARY, CONTINUOUS, FISH, ORDINAL, observing, tiny_kernel
from torchbnp.components.covariances import CovariancePrior
from torchbnp.components.means import AutoregressiveMeans
from torchbnp.models.dynamic_ordinal.hauls import Hauls
from torchbnp.models.dynamic_ordinal.kernel import DynamicOrdinalKernel
from torchbnp.models.dynamic_ordinal.ops.passes import reference as passes
from torchbnp.ops.runtime.dispatch import use_kernels

HAULS = {"hauls": [0, 0, 1, 0, 2, 3, 2, 4, 4, 4, 4, 5], "passes": 8, "priors": {"haul_variance": {"x": 0.5, "y": 0.3}}}
CASES = {
    "fish": (FISH, {}),
    "common atoms": (FISH, {"atoms": "common"}),
    "two binary columns": ((CONTINUOUS, BINARY, replace(BINARY, name="y")), {}),
    # With scale_df as low as the 3 columns, one chain in thousands meets a scale that is singular to rounding.
    "binary covariate": ((AGE, BINARY, ORDINAL), {"priors": {"scale_df": 4, "covariance_df": 7}}),
    "large components": (FISH, {"sizes": (30, 0, 25)}),
    "hauls": (FISH, HAULS),
    "hauls and common atoms": (FISH, HAULS | {"atoms": "common"}),
    "one period": (FISH, {"sizes": (9,)}),
    "response alone": ((ORDINAL,), {"truncation": 2}),
    "fixed hyperparameters": (
        FISH,
        {"priors": {"concentration": 1, "weight_persistence": 0.7, "atom_persistence": 0.5}},
    ),
    "overridden priors": (
        FISH,
        {
            "priors": {
                "weight_persistence": (-1, 1),
                "atom_persistence": (-0.5, 1),
                "intercept_mean": {"x": 1.0},
                "initial_mean": {"x": -2.0},
            }
        },
    ),
}


def statistics(kernel, state):
    mixture, record = state.mixture, kernel.record(state)
    chain, labels = torch.arange(len(mixture.values)), mixture.allocation.labels
    own = labels[:, -1]
    period = kernel.rows.group[-1] % mixture.means.shape[1]
    residual = mixture.values[..., -1] - mixture.means[chain, period, own]
    named = {name: record[name] for name in ("concentration", "clusters", "weight_persistence")}
    named |= {
        "log joint": kernel.log_joint(state),
        "label": own,
        "together": own == labels[:, 0],
        "own weight": mixture.sticks.log_weights[chain, -1, own],
        "first weight": mixture.sticks.log_weights[:, 0, 0],
        "last weight": mixture.sticks.log_weights[:, -1, -1],
        "own distance": (mixture.whitening[chain, own] @ residual[..., None]).square().sum((1, 2)),
    }
    per_column = {
        "persistence": record["atom_persistence"],
        "intercept": record["atom_intercept"],
        "first mean": mixture.means[:, 0, 0],
        "last mean": mixture.means[:, -1, -1],
        "own step": (mixture.means[:, -1] - mixture.means[:, 0])[chain, own],
        "first value": mixture.values[..., 0],
        "residual": residual,
    }
    matrices = {name: record[name] for name in ("innovation_covariance", "covariance_scale")}
    if state.hauls:
        matrices["haul_covariance"] = record["haul_covariance"]
        per_column["haul effect"] = state.hauls.effects[:, 4]
        per_column["haul effect and residual"] = state.hauls.effects[:, 5] * residual
        whitened = state.hauls.effects @ state.hauls.whitening.mT
        named["hauls' distance"] = whitened.square().sum((1, 2))
        named["distance of the hauls' mean"] = whitened.mean(1).square().sum(1)
    for name, matrix in (matrices | {"own covariance": record["covariances"][chain, own]}).items():
        per_column[name] = matrix.diagonal(dim1=1, dim2=2)
        named[f"{name} corner"] = matrix[:, 0, -1]
    named |= {f"{name} {j}": column for name, values in per_column.items() for j, column in enumerate(values.T)}
    return {name: values.double().numpy().round(9) for name, values in named.items()}


def run(columns, settings, chains, rounds, kind=DynamicOrdinalKernel):
    rng = torch.Generator().manual_seed(0)
    kernel = kind(**vars(tiny_kernel(columns, **settings)))
    state = kernel.sample_prior(chains, rng)
    for _ in range(rounds):
        old = state.mixture
        state = replace(state, mixture=kernel.simulate_rows(old.sticks, old.means, old.whitening, rng))
        state, _ = observing(kernel, kernel.values_of(state), columns).sweep(state, rng)
    return discrepancies(statistics(kernel, state), statistics(kernel, kernel.sample_prior(4 * chains, rng)))


@pytest.mark.parametrize("case", CASES)
def test_fused_sweep(case, bodies):
    assert run(*CASES[case], chains=5000, rounds=12) == {}


@pytest.mark.parametrize("case", ["fish", "common atoms", "two binary columns", "large components", "hauls"])
def test_reference_sweep(case):
    with use_kernels("reference"):
        assert run(*CASES[case], chains=2000, rounds=8) == {}


def test_the_papers_updates_that_the_benchmark_times():
    assert run(*CASES["fish"], chains=2000, rounds=12, kind=PaperKernel) == {}


def test_a_planted_error_in_the_papers_updates_fails(monkeypatch):
    right = paper_updates._outside
    monkeypatch.setattr(
        paper_updates, "_outside", lambda centre, precision, *rest: right(centre, 1.5 * precision, *rest)
    )
    assert run(*CASES["fish"], chains=2000, rounds=6, kind=PaperKernel)


def forget_weights(allocate):
    return lambda values, rows, log_weights, *rest: allocate(values, rows, 0.5 * log_weights, *rest)


def widen_latents(update):
    return lambda values, rows, labels, means, whitening, key: update(values, rows, labels, means, 0.8 * whitening, key)


def add_degree_of_freedom(draw):
    return lambda df, *rest: draw(df + 1, *rest)


def drop_intercept(draw):
    return lambda counts, totals, whitening, prior, *rest: draw(
        counts, totals, whitening, prior._replace(intercept=0 * prior.intercept), *rest
    )


def leave_atoms_behind(swap):
    def planted(key, sticks):
        result = swap(key, sticks)
        return result._replace(order=result.order.sort().values)

    return planted


def overstate_precision(draw):
    return lambda self, whitening, occupied, rng: draw(self, whitening * 1.1, occupied, rng)


def reverse_time(draw):
    return lambda self, hyper, means, occupied, rng: draw(self, hyper, means.flip(1), occupied, rng)


PLANTED = [
    (passes, "allocate", forget_weights),
    (passes, "update_latents", widen_latents),
    (passes, "draw_whitening", add_degree_of_freedom),
    (passes, "draw_paths", drop_intercept),
    (passes, "swap_neighbours", leave_atoms_behind),
    (CovariancePrior, "draw_scale", overstate_precision),
    (AutoregressiveMeans, "draw_hyper", reverse_time),
]


@pytest.mark.parametrize(("owner", "name", "plant"), PLANTED, ids=[name for _, name, _ in PLANTED])
def test_a_planted_error_fails(monkeypatch, owner, name, plant):
    monkeypatch.setattr(owner, name, plant(getattr(owner, name)))
    with use_kernels("reference"):
        assert run(*CASES["fish"], chains=2000, rounds=8)


@pytest.mark.parametrize(
    ("owner", "name", "right", "wrong"),
    [
        (Hauls, "draw", "residuals + state.effects[:, self.haul]", "residuals"),
        (Hauls, "draw", "+ prior_precision", "+ 2 * prior_precision"),
        (Hauls, "draw", "self.df + self.count", "self.df + self.count + 1"),
        (Hauls, "draw_translation", "pull + total", "pull - total"),
        (Hauls, "draw_translation", "self.count * own", "3 * self.count * own"),
        (DynamicOrdinalKernel, "draw_effects", "whole - self.hauls.of_rows(hauls)", "mixture.values"),
    ],
)
def test_a_planted_error_in_the_hauls_fails(monkeypatch, owner, name, right, wrong, references):
    plant_text(monkeypatch, owner, name, right, wrong)
    assert run(*CASES["hauls"], chains=2000, rounds=8)
