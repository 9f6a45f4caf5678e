"""Identifiers, factors and levels, which are not numbers even where they look like them."""

import numpy as np
import pandas as pd
import pytest

import torchbnp
from tests.inputs import bound, case, case_frame
from torchbnp import InputError

pytestmark = pytest.mark.filterwarnings("ignore:NOT CONVERGED")
SHORT = {"warmup": 30, "draws": 50, "thin": 1, "progress": False}


def staged(**options):
    return torchbnp.Mixture(columns={"length": "continuous", "stage": {"type": "ordinal", **options}})


@pytest.mark.filterwarnings("ignore:.*kept apart")
@pytest.mark.parametrize("name", ["ids_like_decimals", "ids_with_leading_zeros"])
def test_identifiers_are_kept_as_typed(name):
    fit = torchbnp.LinearMixedModel(response="length", subject="id", fixed="weight").fit(case(name), **SHORT)
    typed = set(case_frame(name, dtype=str)["id"])
    assert len(typed) == 12
    assert set(fit.subject_effects()["subject"]) == typed


def test_digits_held_as_text_are_a_factor():
    model = torchbnp.LinearMixedModel(response="y", subject="id", fixed="site")
    with pytest.warns(UserWarning, match="so it is a factor"):
        fit = model.fit(case_frame("digit_strings", dtype={"site": str}), **SHORT)
    effects = fit.fixed_effects().set_index("term")["mean"]
    assert effects[["site[T.02]", "site[T.03]"]].tolist() == pytest.approx([5, 0], abs=0.6)


def test_a_declared_level_is_never_missing():
    recorded = bound(staged(levels=["NA", "medium", "high"]), case("level_na")).records.recorded[:, 1]
    typed = case_frame("level_na", keep_default_na=False)["stage"]
    assert (typed == "NA").any()
    assert np.array_equal(recorded, typed.map({"NA": 0, "medium": 1, "high": 2}))


def said(model, data):
    try:
        return " ".join(bound(model, data).source.warnings)
    except InputError as error:
        return str(error)


@pytest.mark.parametrize(
    ("model", "name", "code"),
    [
        (staged(), "code_9_on_five_levels", "9"),
        (torchbnp.ProbitRegression(outcomes=["stage"], formula="length"), "code_9_on_five_levels", "9"),
        (torchbnp.LinearMixedModel(response="length", subject="id", fixed="stage"), "factor_missing_code", "-999"),
    ],
)
def test_a_missing_code_is_no_level(model, name, code):
    message = said(model, case(name))
    assert code in message
    assert "data.missing" in message


def test_levels_that_differ_by_a_stop_draw_a_warning():
    frame = case_frame("weekly_dates")
    frame.loc[0, "stage"] += "."
    model = torchbnp.LinearMixedModel(response="length", subject="id", fixed="stage")
    assert "'medium.' and 'medium', which are kept apart" in said(model, frame)


def test_the_intervals_of_a_cut_are_levels():
    frame = case_frame("cut_outcome")
    frame["band"] = pd.cut(frame["score"], [-9, -0.6, 0.6, 9])
    outcomes = bound(torchbnp.ProbitRegression(outcomes=["band"], formula="x"), frame).data.outcomes
    assert list(outcomes.columns[0].labels) == ["(-9.0, -0.6]", "(-0.6, 0.6]", "(0.6, 9.0]"]
    assert np.array_equal(outcomes.recorded[:, 0], frame["band"].cat.codes)
