"""Parts that take turns, and errors that are censored or a mixture, keep the joint distribution."""

from dataclasses import replace

import pytest
import torch

from tests.geweke import assert_no_host_read, discrepancies_of, mix_statistics, plant
from tests.regression.test_joint_distribution import CARRIED, GENTLE, HAUL, YEAR, prior_statistics, tiny_columns
from torchbnp.regression.composed import ComposedKernel
from torchbnp.regression.errors import Errors
from torchbnp.regression.families.gaussian import Gaussian
from torchbnp.regression.families.poisson import Poisson
from torchbnp.regression.terms import Group
from torchbnp.zero_mean.build import build_law
from torchbnp.zero_mean.settings import Distribution

SHIP = Group(name="ship", column="ship", size=2, sd=0.5)
CASES = ["crossed", "censored", "mixed errors"]


def tiny(case):
    ones = torch.ones(1, 2, 10, dtype=torch.float64)
    if case == "crossed":
        terms = [*GENTLE, replace(HAUL, sd=0.5, **CARRIED), SHIP, replace(YEAR, sd=0.5)]
        offset = torch.linspace(0.4, -0.3, 10).double()
        return ComposedKernel.of(terms, tiny_columns(), Poisson(ones), offset, most_shared=0)
    mixture = Distribution(kind="dirichlet", concentration=1, smoothness={"prior": "beta", "a": 2, "b": 2})
    law = build_law(mixture, ones[0, 0, :1], 4) if case == "mixed errors" else None
    lower = torch.tensor([[0.3, -torch.inf, -0.5, 1.0]], dtype=torch.float64)
    upper = torch.tensor([[torch.inf, -0.2, torch.inf, torch.inf]], dtype=torch.float64)
    constant = torch.tensor([1.0, 0.0], dtype=torch.float64)
    errors = Errors(torch.tensor([0, 3, 4, 9]), lower, upper, law, constant, 4 + 0 * constant)
    family = Gaussian(ones, gap_sd=1.0, is_held=law is not None)
    return ComposedKernel.of([*GENTLE, HAUL], tiny_columns(), family, 0 * ones[0, 0], errors)


def statistics(kernel, state):
    now = state.parameters
    named = kernel.record(state) | {"log joint": kernel.log_joint(state)} | prior_statistics(kernel.prior, now)
    named.pop("errors_clusters", None)  # a draw from the prior has no labels to count
    if kernel.errors:
        residuals = kernel.family.lines[:, 0] - kernel.predictor(now)
        named["standard residuals"] = (residuals / now.gaps)[:, [1, 2, 5]].abs()
    if state.errors:
        named |= mix_statistics("errors", state.errors, residuals[:, None, [1, 2, 5]])
    return named


def test_crossed_factors_have_a_part_each():
    assert len(tiny("crossed").parts) == 3


@pytest.mark.parametrize("case", CASES)
def test_the_sweep(case):
    assert discrepancies_of(tiny(case), statistics, chains=3000, rounds=10) == {}


@pytest.mark.parametrize(
    ("owner", "name", "right", "wrong", "case"),
    [
        (ComposedKernel, "_beside_others", "other.of_groups(now) for", "0 * other.of_groups(now) for", "crossed"),
        (Errors, "draw_wide", "centres + now.gaps *", "centres + 0.5 * now.gaps *", "censored"),
        (Errors, "update", " + mix.means[..., 0].gather(1, labels)", "", "mixed errors"),
    ],
)
def test_a_planted_error_fails(monkeypatch, owner, name, right, wrong, case):
    plant(monkeypatch, owner, name, right, wrong)
    assert discrepancies_of(tiny(case), statistics, chains=2000, rounds=8)


def errors_alone(kernel, state, rng):
    """In a whole sweep, the exact draw of the effects would hide a fault in moving them here."""
    now = state.parameters
    now, mix, _ = kernel.errors.update(now, state.errors, kernel.family.lines[:, 0], kernel.predictor(now), rng)
    return replace(state, parameters=now, errors=mix)


def test_the_errors_move_and_a_fault_in_its_slide(monkeypatch):
    assert discrepancies_of(tiny("mixed errors"), statistics, chains=2000, rounds=8, move=errors_alone) == {}
    plant(monkeypatch, Errors, "slide", "fixed -= amount", "fixed += amount")
    assert discrepancies_of(tiny("mixed errors"), statistics, chains=2000, rounds=8, move=errors_alone)


@pytest.mark.parametrize("case", CASES)
def test_a_sweep_makes_no_host_read(case, rng, references):
    assert_no_host_read(tiny(case), rng)
