"""No covariate's zero or unit alters a design, and a formula means what it does in R."""

import numpy as np
import pandas as pd
import pytest

import torchbnp
from tests.inputs import bound, case_frame
from torchbnp import InputError, extend
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.design import Design


def simulated(seed):
    rng = np.random.default_rng(seed)
    columns = {"x": rng.normal(size=80), "w": rng.gamma(2, size=80), "two": rng.integers(2, size=80).astype(float)}
    return pd.DataFrame(columns | {"zone": pd.Categorical(rng.choice(["a", "b", "c"], 80))}), rng


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "formula",
    ["zone * x", "x * w", "x + I(x^2) + I(x**3)", "two * x", "zone * x * w", "0 + zone + x", "zone * (x + I(x^2))"],
)
def test_no_shift_unit_or_order_of_rows_alters_the_terms_that_have_priors(formula, seed):
    frame, rng = simulated(seed)
    recoded = frame.assign(
        **{name: frame[name] * rng.uniform(0.1, 10) + rng.uniform(-50, 50) for name in ["x", "w", "two"]}
    )
    design, other = Design.of(formula, frame, True), Design.of(formula, recoded.iloc[rng.permutation(80)], True)
    np.testing.assert_allclose(other.matrix(recoded), design.matrix(frame), atol=1e-6)


@pytest.mark.parametrize("formula", ["zone", "zone + x", "zone * x", "zone * (x + I(x^2))", "zone * C(two)"])
def test_no_reference_level_alters_the_prior_of_the_fitted_values(formula):
    frame, _ = simulated(0)
    renamed = frame.assign(zone=pd.Categorical(frame["zone"].astype(str).map({"a": "z", "b": "a", "c": "m"})))
    terms, other = (Design.of(formula, each, True).matrix(each) for each in (frame, renamed))
    assert not np.allclose(terms, other)
    np.testing.assert_allclose(other @ other.T, terms @ terms.T, atol=1e-8)


def test_an_offset_can_be_had_as_it_stands():
    frame = simulated(0)[0]
    rows = extend.read_regression(Table.of(frame), "x", "log(w)")
    _, offset = rows.tensors("0 + log(w)", rows, standardised=False)
    np.testing.assert_allclose(offset[:, 0], np.log(frame["w"]))


def test_groups_whose_pasted_labels_collide_stay_apart():
    rng, pairs = np.random.default_rng(0), [(f"{i}:b", "c") for i in range(5)] + [(f"{i}", "b:c") for i in range(5)]
    frame = pd.DataFrame(pairs * 4, columns=["school", "room"]).assign(y=rng.normal(size=40))
    model = torchbnp.LinearMixedModel(formula="y ~ 1 + (1 | school:room)")
    effects = model.fit(frame, warmup=2, draws=4, progress=False).subject_effects()
    assert effects["subject"].nunique() == 10


def test_coefficients_are_given_for_the_terms_as_written():
    frame, _ = simulated(0)
    frame["x"] += 2000
    design = Design.of("w * x", frame, True)
    response = 3 + 2 * frame["w"] - frame["x"] + 0.5 * frame["w"] * frame["x"]
    standard = np.linalg.lstsq(design.matrix(frame), response)[0]
    np.testing.assert_allclose(design.to_user @ standard, [3, 2, -1, 0.5], rtol=1e-5)


@pytest.mark.parametrize("term", ["I((x > 0) + (w > 2))", "I(1 * (x > 0) + (w > 2))"])
def test_a_sum_of_comparisons_counts_them(term):
    frame, _ = simulated(0)
    design = Design.of(term, frame)
    values = design.matrix(frame)[:, 1] * design.scale[1] + design.centre[1]
    np.testing.assert_allclose(values, (frame["x"] > 0).astype(int) + (frame["w"] > 2), atol=1e-12)


def test_a_caret_is_a_power():
    frame, _ = simulated(0)
    np.testing.assert_allclose(*(Design.of(f"I(1 + 2 * x{power}2)", frame).matrix(frame) for power in ("^", "**")))


def test_a_cubic_spline_stands_beside_an_intercept():
    matrix = Design.of("cr(x, df=4)", frame := simulated(0)[0], True).matrix(frame)
    assert np.linalg.matrix_rank(matrix) == matrix.shape[1] == 5


def test_a_factor_may_mix_numbers_and_words():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.normal(size=60), "children": ["0", "1", "2", "3+"] * 15, "site": np.arange(60) // 5})
    fit = torchbnp.LinearMixedModel(formula="y ~ C(children) + (1 | site)").fit(
        frame, warmup=2, draws=4, progress=False
    )
    assert fit.fixed_effects()["term"].str.contains("children").sum() == 3


def test_a_date_has_one_slope():
    frame = case_frame("date_in_formula", parse_dates=["visit"])
    model = torchbnp.LinearMixedModel(formula="weight ~ visit + (1 | site)")
    fit = model.fit(frame, warmup=100, draws=100, seed=1, progress=False)
    assert fit.fixed_effects().set_index("term").loc["visit", "mean"] == pytest.approx(0.02, abs=0.004)


def test_an_uncentred_interaction_is_found():
    model = torchbnp.LinearMixedModel(formula="present ~ zone * year + (1 | site)", response_type="binary")
    fit = model.fit(case_frame("uncentred_interaction"), warmup=200, draws=200, seed=1, progress=False)
    effects = fit.fixed_effects()
    (interaction,) = effects[effects["term"].str.contains(":")].itertuples()
    assert 0.2 < interaction.lower < 0.3 < interaction.upper < 0.4


def test_a_mistyped_bar_is_refused_at_once():
    levels = " / ".join(f"level{i}" for i in range(30))
    with pytest.raises(InputError, match="should be terms"):
        bound(torchbnp.LinearMixedModel(formula=f"y ~ x + (1 | {levels} + x)"), pd.DataFrame())
