"""Every variant, on a ragged design with a repeated visit."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import torchbnp
from tests.geweke import assert_no_host_read, discrepancies_of, plant, spread_out
from torchbnp.data.reading.table import Table
from torchbnp.distributions.metropolis import accepts
from torchbnp.modelling.problem import bind
from torchbnp.models.curves import kernel as kernel_module
from torchbnp.models.curves.conditionals import conditional_log_densities
from torchbnp.models.curves.prior import Prior

VISITS = [("a", 0, "l"), ("a", 0, "r"), ("a", 2, "m"), ("b", 0, "l"), ("b", 1, "l"), ("b", 1, "l"), ("c", 5, "r")]
FRAME = pd.DataFrame(VISITS, columns=["id", "t", "ear"]).merge(pd.DataFrame({"f": [1.0, 2, 4]}), "cross").drop([1, 14])
FRAME = FRAME.assign(y=np.random.default_rng(0).normal(size=len(FRAME)), x=FRAME["id"].map({"a": 1, "b": 2, "c": 4}))
FRAME = FRAME.sample(frac=1, random_state=0).reset_index(drop=True)
PRIORS = {
    "coefficient_sd": 1,
    "log_sd": 0.7,
    "spread": 0.5,
    "penalty": {"shape": 3, "rate": 1},
    "nugget": {"prior": "beta", "a": 2, "b": 5},
}
VARIANTS = {
    "plain": {},
    "covariates": {"formula": "x"},
    "along": {"along_curve": True},
    "along with covariates": {"along_curve": True, "formula": "x"},
    "other priors": {"priors": PRIORS | {"penalty": dist.LogNormal(1.0, 0.5), "nugget": dist.Uniform(0.1, 0.5)}},
    "subject variance": {"errors": "subject_variance"},
    "common variance": {"errors": "common_variance", "formula": "x"},
}


def tiny(variant):
    roles = {"response": "y", "subject": "id", "position": "f", "time": "t", "side": "ear"}
    model = torchbnp.HierarchicalCurves(**roles, basis=4, **{"priors": PRIORS} | VARIANTS[variant])
    return bind(model, Table(FRAME)).kernel()


def moved(kernel, state, rng, move):
    if move == "sweep":
        return kernel.sweep(state, rng)[0]
    residuals = kernel.residuals(state)
    scored = kernel.score(state, residuals)
    for turn in range(24 if move == "carry_subjects" else 12):
        which = [turn % kernel.logarithms] * (move == "carry_subjects")
        scored, _ = getattr(kernel, move)(scored, residuals, rng, *which)
    return kernel.draw_lines(scored.state, rng)


def statistics(kernel, state):
    named = kernel.record(state) | {"scale": state.scale, "log likelihood": kernel.log_likelihood(state)}
    named["whitened"] = kernel.prior.deviations(state) @ state.whitening[:, 0].mT
    # Chi-squared under the prior, so the scale's heavy tails cannot hide an error in the degrees of freedom.
    named["pivot"] = state.whitening[:, 0].square().sum(1) / state.scale.inverse().diagonal(dim1=1, dim2=2)
    # These two are chi-squared as well, and gather what single subjects show too faintly.
    named["squares"] = named["whitened"].square().sum(1)
    named["residual squares"] = kernel._grams(state, kernel.residuals(state)[..., None])[0].sum(1)
    return spread_out(named | {"log joint": kernel.log_joint(state)})


def run(variant, move="sweep", chains=3000, rounds=12):
    return discrepancies_of(tiny(variant), statistics, chains, rounds, lambda *given: moved(*given, move))


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_sweep(variant, bodies):
    assert run(variant) == {}


@pytest.mark.parametrize("move", ["walk_subjects", "carry_subjects", "walk_shared"])
def test_each_move(move):
    assert run("covariates", move, 12_000 if move == "walk_subjects" else 3000) == {}


@pytest.mark.parametrize(
    ("owner", "name", "wrong", "move"),
    [
        (kernel_module, "accepts", lambda log_ratio, rng: accepts(2 * log_ratio, rng), "walk_subjects"),
        (Prior, "log_coefficients", lambda _, coefficients: 0 * coefficients[:, 0, 0], "carry_subjects"),
        (Prior, "log_shared", lambda _, shared: 0 * shared, "walk_shared"),
    ],
)
def test_a_planted_error_fails(monkeypatch, owner, name, wrong, move):
    monkeypatch.setattr(owner, name, wrong)
    assert run("covariates", move)


def test_a_shear_that_is_not_reversible_fails(monkeypatch):
    plant(monkeypatch, kernel_module.CurvesKernel, "_propose_transform", "(sign * log_stretch[:, None] / 2).exp()",
          "((sign - 1) * log_stretch[:, None] / 2 + 2 * log_stretch[:, None]).exp()")  # fmt: skip
    assert run("covariates", "carry_subjects")


def dense(kernel, state, variant):
    """All the rows as one normal, straight from the thesis's covariance function."""
    subject, t, f = (
        torch.tensor(values)
        for values in (FRAME["id"].map("abc".index).to_numpy(), FRAME["t"].to_numpy(float), FRAME["f"].to_numpy())
    )
    ear, own = torch.tensor(FRAME["ear"].map("lmr".index).to_numpy()), state.subjects[:, subject]
    correlation = identity = torch.eye(len(FRAME), dtype=torch.float64)
    if "variance" not in variant:
        rates, nugget = own[..., 1:, None].exp(), state.shared.sigmoid()[:, None, None]
        process = (-rates[:, :, 0] * ((t[:, None] - t) / 1.5) ** 2 - rates[:, :, 1] * (ear[:, None] != ear)).exp()
        along = (-rates[:, :, 2] * ((f[:, None] - f) / 1.5) ** 2).exp() if "along" in variant else f[:, None] == f
        correlation = (1 - nugget) * process * along * (subject[:, None] == subject) + nugget * identity
    log_variance = state.shared[:, None, None] if variant == "common variance" else own[..., :1]
    mean = state.spline @ kernel.design[:, :-2].T + own[..., -2] + own[..., -1] * (f - 2.5) / 1.5
    return mean, log_variance.exp() * correlation


@pytest.mark.parametrize("variant", [name for name in VARIANTS if name != "other priors"])
def test_the_likelihood_is_a_dense_normal(variant, kernels, rng):
    kernel = tiny(variant)
    state = kernel.prior.sample(5, rng)
    expected = dist.MultivariateNormal(*dense(kernel, state, variant)).log_prob(kernel.response)
    torch.testing.assert_close(kernel.log_likelihood(state), expected)


@pytest.mark.parametrize("variant", ["covariates", "along", "common variance"])
def test_conditional_densities_are_ratios_of_dense_normals(variant, rng):
    kernel, held = tiny(variant), torch.arange(len(FRAME)) % 3 == 0
    state = kernel.prior.sample(5, rng)
    mean, covariance = dense(kernel, state, variant)

    def marginal(rows):
        return dist.MultivariateNormal(mean[:, rows], covariance[:, rows][..., rows]).log_prob(kernel.response[:, rows])

    alone, together = (conditional_log_densities(kernel, kernel.record(state), mask) for mask in (None, held))
    for row in held.nonzero().flatten():
        this = torch.arange(len(FRAME)) == row
        torch.testing.assert_close(alone[:, row], marginal(this | ~this) - marginal(~this))
        torch.testing.assert_close(together[:, row], marginal(this | ~held) - marginal(~held))


def test_positions_with_one_visit_pattern_share_a_block():
    assert tiny("plain").blocks.spans[:, [0, 2, 4]].tolist() == [[0, 3, 2], [0, 2, 1], [1, 3, 2], [1, 2, 1], [2, 1, 3]]


@pytest.mark.parametrize("variant", ["along with covariates", "common variance"])
def test_a_sweep_makes_no_host_read(variant, rng):
    assert_no_host_read(tiny(variant), rng)
