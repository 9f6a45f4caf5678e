"""Kernels that serve both devices, against the plain code that they follow, draw for draw."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import pandas as pd
import pytest
import torch
from scipy import special

import torchbnp
from tests.models.curves import test_joint_distribution as curves
from tests.models.dependent import test_joint_distribution as dependent
from tests.models.mixed import test_joint_distribution as mixed
from tests.models.mixed import test_multilevel as multilevel
from tests.models.mixture import test_kinds as kinds
from tests.models.mixture import test_light_passes as light
from tests.models.probit import test_joint_distribution as probit
from tests.models.switching import test_joint_distribution as switching
from tests.models.trend import test_joint_distribution as trend
from tests.regression import test_joint_distribution as regression
from torchbnp.base.state import flatten, map_tensors
from torchbnp.distributions.settings import BetaPrior, GammaPrior, InverseGammaPrior, UniformPrior
from torchbnp.modelling.model import problem_of
from torchbnp.models.mixture.ops.featured.fused_labels import FEW_FEATURES
from torchbnp.ops.runtime import gpu_math
from torchbnp.ops.runtime.dispatch import use_kernels
from torchbnp.ops.runtime.gpu_launch import shuffled_threads
from torchbnp.ops.runtime.guard import tensors_of
from torchbnp.weights.sticks import BetaSticks

CHAINS = 100
COUNTS = pd.DataFrame({"a": [0, 3, 3, 9, 3, None, 20, 9], "b": [1, 1, 5, 1, 5, 5, 1, 2]})
KERNELS = {
    "trend": trend.tiny,
    "gaussian": lambda: mixed.tiny(mixed.GAUSSIAN),
    "dirichlet": lambda: mixed.tiny(mixed.DIRICHLET),
    "dirichlet effects": lambda: mixed.tiny({"effects": mixed.SMOOTH}),
    "dirichlet errors": lambda: mixed.tiny(mixed.GAUSSIAN | {"errors": mixed.SMOOTH | {"concentration": 2}}),
    "constrained": lambda: mixed.tiny(mixed.CONSTRAINED),
    "constrained, with no jumps": lambda: mixed.tiny(mixed.CONSTRAINED | {"random": "I(x * t)"}),
    "constrained alone": mixed.alone,
    "probit": lambda: probit.tiny(probit.PARAMETRIC)[1],
} | {f"multilevel, {name}": partial(multilevel.tiny, name) for name in multilevel.FUSED}
KERNELS |= {f"regression, {name}": partial(regression.tiny, name) for name in regression.CASES}
WEIGHTS = [
    {"concentration": 1.5, "discount": 0.0},
    {"concentration": GammaPrior(shape=2, rate=1), "discount": 0.0},
    {"concentration": GammaPrior(shape=2, rate=1), "discount": UniformPrior(lower=0, upper=0.99)},
    {"concentration": InverseGammaPrior(shape=3, scale=2), "discount": BetaPrior(a=1, b=2)},
    {"concentration": -0.2, "discount": UniformPrior(lower=0.3, upper=0.6)},
]


@pytest.fixture(params=["numba", "warp"])
def assert_follows(request, rng):
    """The CPU's rows are in single precision, which now and then turns a decision, and with it a whole chain."""
    is_cpu = request.param == "numba"

    def check(move, *given):
        before = flatten(map_tensors(torch.clone, dict(enumerate(given))))
        with use_kernels("auto" if is_cpu else "gpu"), nullcontext() if is_cpu else shuffled_threads(seed=0):
            fused = tensors_of(move(*given, rng.clone_state()))
        torch.testing.assert_close(flatten(dict(enumerate(given))), before, rtol=0, atol=0)
        with use_kernels("reference"):
            plain = tensors_of(move(*given, rng.clone_state()))
        assert {name: each.shape for name, each in fused.items()} == {name: each.shape for name, each in plain.items()}
        tolerance = 1e-3 if is_cpu else 1e-6
        close = [fused[name].isclose(plain[name], tolerance, tolerance).reshape(CHAINS, -1) for name in plain]
        assert (~torch.cat(close, 1).all(1)).sum() <= (2 if is_cpu else 0)

    return check


@pytest.mark.parametrize("name", KERNELS)
def test_sweeps(name, assert_follows, rng, monkeypatch):
    monkeypatch.setattr("torchbnp.ops.passes.fusion.reference.MOST_PASSES", 1)
    with use_kernels("reference"):
        kernel = KERNELS[name]()
        kernel, state = kernel.simulate(kernel.sample_prior(CHAINS, rng), rng)
    assert kernel.is_repeatable
    assert_follows(kernel.repeat, state, 2)


@pytest.mark.parametrize("name", ["finite passes", "mixed types", "groups", "groups and types"])
def test_mixtures_passes(name, assert_follows, rng, monkeypatch):
    kernel = problem_of(torchbnp.Mixture(truncation=5, **kinds.MODELS[name]), kinds.ROWS).kernel()
    monkeypatch.setattr(type(kernel), "passes", lambda *_: 2)
    with use_kernels("reference"):
        kernel, state = kernel.simulate(kernel.sample_prior(CHAINS, rng), rng)
    assert_follows(kernel.sweep, state)


@pytest.mark.parametrize("name", light.MODELS)
@pytest.mark.parametrize("room", [5, 12])
def test_light_passes(name, room, assert_follows, rng, monkeypatch):
    kernel = light.tiny(name)
    monkeypatch.setattr(type(kernel), "passes", lambda *_: 1)
    light.use(monkeypatch, 6, room)
    with use_kernels("reference"):
        kernel, state = kernel.simulate(kernel.sample_prior(CHAINS, rng), rng)
    assert_follows(kernel.sweep, state)


def test_the_passes_with_many_features(assert_follows, rng, monkeypatch):
    rows = pd.DataFrame({"x": [0.3 * (row % 7) for row in range(70)], "site": [f"s{row % 23}" for row in range(70)]})
    kernel = problem_of(torchbnp.Mixture(columns={"x": "continuous", "site": "nominal"}, truncation=5), rows).kernel()
    monkeypatch.setattr(type(kernel), "passes", lambda *_: 2)
    assert kernel.family.features.shape[2] > FEW_FEATURES
    with use_kernels("reference"):
        kernel, state = kernel.simulate(kernel.sample_prior(CHAINS, rng), rng)
    assert_follows(kernel.sweep, state)


def test_merging_equal_counts_leaves_the_draw_of_their_size(rng):
    family = problem_of(torchbnp.Mixture(columns={"a": "count", "b": "count"}), COUNTS).kernel().family
    discrete, sums = family.discrete, family.features.sum(1, keepdim=True).expand(CHAINS, -1, -1)
    tallies = family.tally, discrete.tally(family.recorded.expand(CHAINS, -1, -1))
    assert [each.values.shape[2] for each in tallies] == [4, 8]
    start = discrete.sample_log_size(CHAINS, rng)
    torch.testing.assert_close(*(discrete.draw_log_size(start, each, 8, sums, rng.clone_state()) for each in tallies))


@pytest.mark.parametrize("name", ["covariates", "along", "subject variance", "common variance"])
def test_the_curves_sweep(name, assert_follows, rng):
    kernel = curves.tiny(name)
    with use_kernels("reference"):
        kernel, state = kernel.simulate(kernel.sample_prior(CHAINS, rng), rng)
    assert_follows(kernel.sweep, state)


@pytest.mark.parametrize("settings", [probit.TABLE, probit.PLAIN_TABLE], ids=["hyperpriors", "plain"])
def test_the_passes_on_tables(settings, assert_follows, rng):
    kernel = replace(probit.tiny(settings)[1], leaps=3, passes=2)
    with use_kernels("reference"):
        kernel, state = kernel.simulate(kernel.sample_prior(CHAINS, rng), rng)
    assert_follows(kernel.sweep, state)


@pytest.mark.parametrize("settings", [probit.DIRICHLET, probit.PLAIN_DIRICHLET], ids=["hyperpriors", "plain"])
def test_the_passes_of_regressions(settings, assert_follows, rng, monkeypatch):
    kernel = probit.tiny(settings)[1]
    monkeypatch.setattr(type(kernel), "passes", lambda *_: 2)
    with use_kernels("reference"):
        kernel, state = kernel.simulate(kernel.sample_prior(CHAINS, rng), rng)
    assert_follows(kernel.sweep, state)


@pytest.mark.parametrize("settings", [switching.M2, switching.M3, switching.COMMON])
def test_the_regimes_sweep(settings, assert_follows, rng):
    kernel = switching.tiny(passes=1, **settings)
    with use_kernels("reference"):
        kernel, state = kernel.simulate(kernel.sample_prior(CHAINS, rng), rng)
    assert_follows(kernel.sweep, state)


@pytest.mark.parametrize("component", [{}, {"base": "conjugate"}])
@pytest.mark.parametrize("weights", ["dirichlet", "finite_mixture"])
def test_split_merge(component, weights, assert_follows, rng):
    rows = pd.DataFrame({"x": [0.1, 1.3, -0.7, 2.2, 0.4, 0.9, 3.0], "flag": list("ynnynyy"), "z": range(7)})
    columns = {"x": "continuous", "flag": "binary", "z": "continuous"}
    kernel = problem_of(
        torchbnp.Mixture(columns=columns, component=component, weights=weights, truncation=4), rows
    ).kernel()
    with use_kernels("reference"):
        kernel, state = kernel.simulate(kernel.sample_prior(CHAINS, rng), rng)
        gain = partial(kernel.weights.split_gain, kernel.weights.collapse(state.weights, state.members.counts, rng)[0])

    def regrouped(atoms, members, rng):
        for _ in range(6):
            atoms, members, rates = kernel.family.regroup(state.base, atoms, members, gain, rng)
        return atoms, members, rates

    assert (regrouped(state.atoms, state.members, rng)[1].labels != state.members.labels).any(1).sum() > 5
    assert_follows(regrouped, state.atoms, state.members)


@pytest.mark.parametrize("limit", [{}, {"left_censored": -1}])
@pytest.mark.parametrize("truncation", [2, 5])
def test_logit_sticks_of_regressions(limit, truncation, assert_follows, rng, monkeypatch):
    monkeypatch.setattr("torchbnp.ops.passes.fusion.reference.SPARE_ROWS", 10**9)
    monkeypatch.setattr("torchbnp.ops.passes.fusion.reference.MOST_PASSES", 2)
    model = torchbnp.DensityRegression(
        formula="y ~ x", truncation=truncation, response_type={"type": "continuous"} | limit
    )
    kernel = problem_of(model, dependent.ROWS).kernel()
    with use_kernels("reference"):
        kernel, state = kernel.simulate(kernel.sample_prior(CHAINS, rng), rng)
    assert_follows(kernel.sweep, state)


@pytest.mark.parametrize("parameters", WEIGHTS)
@pytest.mark.parametrize("renormalised", [False, True])
def test_pitman_yor_weights(parameters, renormalised, assert_follows, rng):
    weights = BetaSticks(parameters, 9, renormalised)
    counts = (torch.randint(30, (CHAINS, 9), generator=rng) - 3 * torch.arange(9) - 8).clamp(min=0).double()
    counts[:, 0] += counts.sum(1) == 0
    assert weights.is_fusable
    assert_follows(weights.update, weights.sample_prior(CHAINS, rng), counts)


@pytest.mark.parametrize("x", [1e-300, 1e-17, 1e-9, 0.3, 0.5, 1.0, 2.0, 11.9, 12.0, 500.0])
def test_the_functions_that_warp_lacks(x):
    assert gpu_math.lgamma(x) == pytest.approx(special.gammaln(x), rel=1e-14, abs=1e-14)
    assert (gpu_math.log1p(x), gpu_math.log1p(-x / (1 + x))) == pytest.approx(
        special.log1p([x, -x / (1 + x)]), rel=1e-14
    )
    assert (gpu_math.expm1(x), gpu_math.expm1(-x)) == pytest.approx(special.expm1([x, -x]), rel=1e-14)
