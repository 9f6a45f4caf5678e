"""A model that cannot reproduce a column says so, and one that can does not. The data are made up."""

import numpy as np
import pandas as pd
import pytest

import torchbnp
from tests.inputs import case_frame
from torchbnp import InputError

SHORT = {"chains": 2, "warmup": 150, "draws": 250, "thin": 1, "seed": 1, "progress": False}


def poor_fits(fit):
    return [warning for warning in fit.summary().warnings if warning.startswith("POOR FIT")]


def test_counts_that_vary_too_little_are_reported():
    frame = case_frame("underdispersed_count")
    (warning,) = poor_fits(torchbnp.Mixture(columns={"mass": "continuous", "eggs": "count"}).fit(frame, **SHORT))
    assert "'eggs'" in warning
    assert "ordinal" in warning
    assert not poor_fits(torchbnp.Mixture(columns={"mass": "continuous", "eggs": "ordinal"}).fit(frame, **SHORT))


def test_a_heap_of_zeros_is_reported():
    frame = case_frame("date_in_formula")
    model = torchbnp.LinearMixedModel(formula="weight ~ 1 + (1 | site)")
    assert not poor_fits(model.fit(frame, **SHORT))
    frame["weight"] = frame["weight"].where(np.arange(len(frame)) % 3 > 0, 0)
    assert "share of its values that are 0" in poor_fits(model.fit(frame, **SHORT))[0]


def held_by_the_prior(model, frame):
    return [each for each in model.fit(frame, **SHORT).summary().warnings if each.startswith("HELD BY THE PRIOR")]


def presences(separated):
    rng = np.random.default_rng(0)
    zone, x = np.repeat(["east", "west"], 100), rng.normal(size=200)
    present = 0.5 * x + rng.normal(size=200) > 0
    present &= ~(separated & (zone == "west"))
    return pd.DataFrame({"zone": zone, "x": x, "site": np.arange(200) % 10, "present": present.astype(int)})


@pytest.mark.parametrize(
    "model",
    [
        torchbnp.LinearMixedModel(formula="present ~ zone + x + (1 | site)", response_type="binary"),
        torchbnp.ProbitRegression(outcomes=["present"], formula="zone + x"),
    ],
    ids=lambda model: model.kind,
)
def test_a_coefficient_that_only_the_prior_bounds_is_named(model):
    (warning,) = held_by_the_prior(model, presences(separated=True))
    assert "zone" in warning
    assert not held_by_the_prior(model, presences(separated=False))


def test_a_prior_that_the_user_chose_draws_no_warning():
    model = torchbnp.ProbitRegression(outcomes=["present"], formula="zone + x", priors={"coefficient_sd": 2})
    assert not held_by_the_prior(model, presences(separated=True))


def test_a_model_with_no_slope_has_none_to_warn_of():
    frame = presences(separated=False).assign(place=np.arange(200) // 50, id=np.arange(200) % 50)
    assert not held_by_the_prior(torchbnp.ProbitRegression(outcomes=["present"]), frame)
    assert not held_by_the_prior(torchbnp.HierarchicalCurves(response="x", subject="id", position="place"), frame)


def test_many_levels_do_not_weigh_on_the_commonest():
    model = torchbnp.Mixture(columns={"depth": "continuous", "species": "nominal"})
    fit = model.fit(case_frame("many_nominal_levels"), **SHORT)
    (share,) = fit.level_shares("species").query("level == 'common'").itertuples()
    assert share.lower < 0.6 < share.upper


def test_every_numeric_column_can_be_held():
    model = torchbnp.Mixture(columns={"length": "continuous", "colour": "nominal"})
    shares = model.fit(case_frame("holding_every_numeric_column"), **SHORT).level_shares("colour", at={"length": 10})
    assert shares.set_index("level").loc["grey", "mean"] == pytest.approx(0.9, abs=0.07)


def test_a_censored_and_an_exact_response_are_not_compared():
    frame, formula = case_frame("compare_censored_with_exact"), "lead ~ depth + (1 | site)"
    kinds = {"censored": {"response_type": {"type": "continuous", "left_censored": 1.5}}, "exact": {}}
    fits = {
        name: torchbnp.LinearMixedModel(formula=formula, **kind).fit(frame, warmup=5, draws=20, progress=False)
        for name, kind in kinds.items()
    }
    with pytest.raises(InputError, match="censor"):
        torchbnp.compare(fits)
