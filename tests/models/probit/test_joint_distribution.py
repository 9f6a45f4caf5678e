"""The samplers, with ordinal, binary, continuous and missing outcomes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchbnp
from tests.geweke import assert_no_host_read, discrepancies, discrepancies_of, spread_out
from torchbnp.components.regression import RegressionFamily
from torchbnp.data.reading.table import Table
from torchbnp.modelling.problem import bind
from torchbnp.models.probit import kernel as parametric
from torchbnp.models.probit import table_kernel
from torchbnp.models.probit.mixture_kernel import PassesKernel
from torchbnp.ops.runtime.dispatch import use_kernels

FRAME = pd.DataFrame(
    {
        "x": [0.0, 1, 2, 0, 1, 2, 0, 1],
        "five": [1, 2, 3, 4, 5, np.nan, 2, 4],
        "three": [3, 1, 2, 1, 3, 1, np.nan, 2],
        "two": [0, 1, 0, np.nan, 0, 1, 1, 0],
        "real": [0.3, np.nan, 1.2, -0.4, 2.0, 0.9, 0.1, 1.4],
    }
)
MIXED = {"five": {}, "two": {"formula": "1"}, "real": {"type": "continuous"}}
PARAMETRIC = {"outcomes": MIXED, "priors": {"df": 4, "variance": 0.2, "coefficient_sd": 0.4}}
MIXTURE = PARAMETRIC | {"weights": "pitman_yor", "truncation": 3, "hyperpriors": True}
DIRICHLET = MIXTURE | {"weights": "dirichlet"}
PLAIN_DIRICHLET = DIRICHLET | {"truncation_method": "stick_breaking", "hyperpriors": False}
TABLE = MIXTURE | {"outcomes": {"five": {}, "three": {"formula": "1"}}}
PLAIN_TABLE = TABLE | {
    "weights": "dirichlet",
    "truncation_method": "stick_breaking",
    "hyperpriors": False,
    "priors": {},
}


def tiny(settings):
    problem = bind(torchbnp.ProbitRegression(formula="x", **settings), Table(FRAME))
    return problem, problem.kernel()


def observing(problem, kernel, state):
    """The kernel for each chain's values, recorded as the tiny data were."""
    rows, first, levels = kernel.family.rows, kernel.family.layout.terms, {}
    lower, upper = (bound.repeat(len(state.members.values), 1, 1) for bound in (rows.lower, rows.upper))
    for j, column in enumerate(problem.columns):
        values, seen = state.members.values[:, j], torch.tensor(FRAME[column.name].notna().tolist())
        low = high = values
        if column.is_ordinal:
            edges = torch.from_numpy(column.edges).repeat(len(values), 1)
            if j in problem.free:
                edges[:, 1:-1] = state.cutoffs[j]
            level = torch.searchsorted(edges, values.contiguous()) - 1
            low, high, levels[j] = edges.gather(1, level), edges.gather(1, level + 1), torch.where(seen, level, -1)
        lower[:, first + j, seen], upper[:, first + j, seen] = low[:, seen], high[:, seen]
    kernel = replace(kernel, family=replace(kernel.family, rows=replace(rows, lower=lower, upper=upper)))
    return replace(kernel, levels={j: levels[j] for j in problem.free}) if problem.free else kernel


def statistics(kernel, state):
    labels = state.members.labels[:, None, None]
    whitened = (state.atoms["whitening"] @ kernel.family.residuals(state.atoms, state.members.values)).take_along_dim(
        labels, 1
    )
    return spread_out(kernel.record(state) | {"errors": whitened, "log joint": kernel.log_joint(state)})


def run(settings, chains=3000, rounds=15):
    rng, (problem, kernel) = torch.Generator().manual_seed(0), tiny(settings)
    state = kernel.sample_prior(chains, rng)
    for _ in range(rounds):
        weights = [state.weights] if "weights" in settings else []
        state = replace(state, members=kernel.simulate_rows(*weights, state.atoms, rng))
        state, _ = observing(problem, kernel, state).sweep(state, rng)
    return discrepancies(statistics(kernel, state), statistics(kernel, kernel.sample_prior(3 * chains, rng)))


def run_on_tables(settings, chains=2000, rounds=12):
    """The data come from latent values, so this also checks the cell probabilities."""
    rates = {}

    def sweep(kernel, state, rng):
        state, accepted = kernel.sweep(state, rng)
        rates.update(accepted)
        return state

    def summary(kernel, state):
        return spread_out(kernel.record(state) | {"counts": state.counts})

    found = discrepancies_of(replace(tiny(settings)[1], leaps=5, passes=1), summary, chains, rounds, sweep)
    assert rates["hamiltonian"].mean() > 0.5
    return found


@pytest.mark.parametrize("settings", [PARAMETRIC, MIXTURE, DIRICHLET], ids=["parametric", "mixture", "passes"])
def test_the_sweep(settings, kernels, monkeypatch):
    monkeypatch.setattr(PassesKernel, "passes", lambda *_: 2)
    assert run(settings, chains=9000 if settings is DIRICHLET else 3000) == {}


@pytest.mark.parametrize("settings", [TABLE, PLAIN_TABLE], ids=["hyperpriors", "plain"])
def test_the_sweep_on_tables(settings, kernels):
    assert run_on_tables(settings) == {}


def test_the_anchors_come_from_the_density_that_the_target_gives_them(monkeypatch, rng):
    """The target then falls by half a chi-squared, against anchors at the position itself."""
    kernel, calls, right = replace(tiny(TABLE)[1], leaps=1), [], table_kernel.log_target
    monkeypatch.setattr(table_kernel, "log_target", lambda *given: calls.append(given) or right(*given))
    kernel._glide(kernel.initial_state(2000, rng), rng)
    position, cells, tables, pulls = calls[0]
    exact = pulls._replace(anchors=table_kernel.anchored(position, kernel._sticks))
    fall = right(position, cells, tables, exact) - right(position, cells, tables, pulls)
    assert stats.kstest(2 * fall, stats.chi2(pulls.anchors[0].numel()).cdf).pvalue > 1e-4


def with_more_moments(right):
    return lambda self, base, atoms, counts, moments, rng: right(self, base, atoms, counts, 1.2 * moments, rng)


@pytest.mark.parametrize(
    ("owner", "name", "plant", "check", "settings"),
    [
        (parametric, "log_normal_mass", lambda right: lambda *ends: -right(*ends), run, PARAMETRIC),
        (RegressionFamily, "draw_atoms", with_more_moments, run, MIXTURE),
        (RegressionFamily, "draw_atoms", with_more_moments, run, DIRICHLET),
        (
            table_kernel,
            "Pulls",
            lambda right: lambda *given: right(*given)._replace(df=given[3] + 1),
            run_on_tables,
            TABLE,
        ),
    ],
)
def test_a_planted_error_fails(monkeypatch, owner, name, plant, check, settings, references):
    monkeypatch.setattr(owner, name, plant(getattr(owner, name)))
    assert check(settings, 1500, 8)


@pytest.mark.parametrize(
    "settings", [PARAMETRIC, MIXTURE, DIRICHLET, TABLE], ids=["parametric", "mixture", "passes", "tables"]
)
def test_a_sweep_makes_no_host_read(settings, rng):
    _, kernel = tiny(settings)
    assert_no_host_read(replace(kernel, leaps=1, passes=1) if settings is TABLE else kernel, rng)


@pytest.mark.parametrize("settings", [TABLE, TABLE | {"truncation_method": "stick_breaking"}])
def test_the_fused_trajectory_follows_automatic_differentiation(settings, rng, bodies):
    kernel = replace(tiny(settings)[1], leaps=10)
    state, moved = replace(kernel.initial_state(4, rng), log_step=torch.full((4,), -2.0).double()), []
    for kernels in (None, "reference"):
        with use_kernels(kernels), torch.inference_mode():
            moved.append(kernel._glide(state, rng.clone_state()))
    assert moved[0][2].any()
    torch.testing.assert_close(*moved, atol=1e-3, rtol=1e-3)
