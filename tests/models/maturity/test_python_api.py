"""The maturity model on simulated surveys of each shape that it takes."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import torchbnp
from tests.fish import COVARIATES, maturity_fit, maturity_model, small_trawl
from tests.inputs import bound, case_frame

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

AGE, LENGTH = {"age": "years"}, {"length": "continuous"}


@pytest.fixture(scope="module")
def fit():
    return maturity_fit(small_trawl(), sampling_weight="raising", forecast=1)


def by_age(ogive):
    return ogive.groupby("age")["mean"].mean()


def test_every_year_and_age_has_a_share_that_never_falls(fit):
    ogive, matrix = fit.ogive(), fit.ogive_matrix()
    assert list(ogive)[:8] == ["time", "age", "mean", "lower", "upper", "rhat", "count", "observed"]
    assert list(matrix.index) == [2011, 2012, 2013, 2014, 2015] and matrix.notna().all(axis=None)
    assert (ogive.groupby("time")[["mean", "lower", "upper"]].diff().dropna() >= 0).all(axis=None)
    widths = (ogive["upper"] - ogive["lower"])[ogive["age"] == 2].set_axis(matrix.index)
    assert widths[[2013, 2015]].min() > widths[[2011, 2012, 2014]].mean()


def test_the_thresholds_shares_and_predictions_agree_with_the_curves(fit):
    half = fit.thresholds("length").query("probability == 0.5 and time == 2012")["mean"].item()
    at_half = fit.ordinal_probabilities("length", values=[half]).query("time == 2012")
    np.testing.assert_allclose(at_half["mean"], 0.5, atol=0.02)
    fish = small_trawl().query("year == 2012")
    share = fit.level_shares().query("time == 2012 and level == 1")["mean"].item()
    assert share == pytest.approx(np.average(fish["maturity"], weights=fish["raising"]), abs=0.06)

    new = pd.DataFrame({"year": 2012, "age": [2, np.nan, np.nan, 2], "length": [np.nan, half, np.nan, 40]})
    expected = [fit.ogive_matrix().loc[2012, 2], 0.5, share, 1]
    np.testing.assert_allclose(fit.predict(new).query("level == 1")["mean"], expected, atol=0.03)


def test_a_saved_fit_gives_the_same_tables(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = torchbnp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.ogive(), fit.ogive())
    assert loaded.criteria() == pytest.approx(fit.criteria())


def test_the_answer_gives_both_thresholds_and_their_changes(fit):
    answer = fit.summary().answer
    assert answer.startswith("In 2014, 50% of the fish were mature at age ")
    assert "and at length " in answer and "Since 2011, that age has changed by " in answer


def test_weights_undo_the_bias_of_ageing_by_length_class():
    """Against the design's own estimate from these fish, which shares their sampling error."""
    frame = small_trawl(hauls=60, years=[2011, 2012])
    cells = frame.groupby(["age", "year"])
    raised = cells.apply(lambda fish: np.average(fish["maturity"], weights=fish["raising"])).groupby("age").mean()[:3]
    weighted, as_aged = (by_age(maturity_fit(frame, sampling_weight=w).ogive())[:3] for w in ("raising", None))
    without_lengths = by_age(maturity_fit(frame, sampling_weight="raising", covariates=AGE).ogive())[:3]
    np.testing.assert_allclose([weighted, without_lengths], [raised, raised], atol=0.02)
    assert np.abs(as_aged - raised).max() > 0.03


def test_fish_that_were_only_measured_become_weights():
    aged = pd.DataFrame({"year": 1, "age": [1, 1, 2, 2], "length": [10, 20, 20, 30], "maturity": [0, 1, 0, 1], "n": 2})
    measured = pd.DataFrame({"year": 1, "length": [10, 20, 29], "n": [8, 4, 1]})
    problem = bound(maturity_model(sampling_unit=None, count="n"), pd.concat([aged, measured]))
    assert problem.data.weight.tolist() == [5, 5, 2, 2, 2, 2, 1.5, 1.5]
    assert "serve as the weights" in problem.source.warnings[0]


def plateau_survey(dip=0.0):
    rng = np.random.default_rng(0)
    age = rng.integers(1, 13, 2500)
    share = (0.8 - dip * (age > 8)) * special.expit(2.5 * (age - 3))
    return pd.DataFrame({"age": age, "maturity": (rng.random(len(age)) < share).astype(int)})


def test_a_plateau_below_one_with_age_alone_and_no_time(tmp_path):
    fit = maturity_fit(plateau_survey(), time=None, covariates=AGE, sampling_unit=None)
    np.testing.assert_allclose(by_age(fit.ogive())[5:], 0.8, atol=0.04)
    assert set(fit.thresholds("age")["status"]) == {"estimated", "above_data"}
    assert fit.summary().answer.startswith("50% of the fish were mature at age 3.")
    assert len(fit.predict(pd.DataFrame({"age": [2]}))) == 2
    assert "Since" not in fit.report(tmp_path / "report.html").read_text()


def test_it_falls_with_age_only_if_allowed(tmp_path):
    settings = {"time": None, "covariates": AGE, "sampling_unit": None}
    held, free = (maturity_fit(plateau_survey(0.3), monotone=monotone, **settings) for monotone in (True, False))
    assert by_age(held.ogive()).is_monotonic_increasing
    assert by_age(free.ogive())[[7, 11]].tolist() == pytest.approx([0.8, 0.5], abs=0.06)
    assert not pd.read_csv(free.export(tmp_path)[2])["p_mature"].is_monotonic_increasing
    assert pd.read_csv(free.export(tmp_path, monotone=True)[2])["p_mature"].is_monotonic_increasing


def test_length_alone_in_one_year():
    fish = case_frame("ogive_by_age").pipe(lambda rows: rows[rows["year"] == rows["year"].min()])
    fit = maturity_fit(fish, covariates=LENGTH, sampling_unit=None)
    half = fit.thresholds("length").iloc[0]
    assert half["logistic_lower"] < half["mean"] < half["logistic_upper"]
    assert list(fit.plot("thresholds").axes[0].get_xticks()) == [fish["year"].iloc[0]]
    with pytest.raises(torchbnp.InputError, match="needs a covariate of type years"):
        fit.ogive()


def test_a_plus_group_is_the_last_age():
    covariates = COVARIATES | {"age": {"type": "years", "plus_group": 4}}
    ogive = maturity_fit(small_trawl(), {"draws": 20}, covariates=covariates).ogive()
    assert ogive.query("age == 4")["count"].sum() == (small_trawl()["age"] >= 4).sum()
    assert ogive["age"].max() == 4


def test_later_levels_have_their_shares():
    fish = small_trawl(hauls=15, years=[2011])
    later = np.random.default_rng(0).choice([1, 2, 3], len(fish), p=[0.5, 0.2, 0.3])
    fish["maturity"] *= later
    shares = maturity_fit(fish).level_shares()["mean"]
    np.testing.assert_allclose(shares, np.bincount(fish["maturity"]) / len(fish), atol=0.04)
    assert shares.sum() == pytest.approx(1)


@pytest.mark.parametrize("level", [0, 1])
def test_fish_that_are_all_at_one_level(level):
    fit = maturity_fit(small_trawl().assign(maturity=level), {"draws": 40}, levels=[0, 1, 2])
    assert abs(fit.ogive().query("count > 5")["mean"] - level).max() < 0.1
    assert "somewhere" in fit.summary().answer


def test_hauls_of_two_kinds_are_averaged_better_by_a_mixture():
    rng = np.random.default_rng(0)
    haul, age = np.repeat(np.arange(150), 25), rng.integers(1, 9, 3750)
    effects = np.where(np.arange(150) % 4, -1.5, 4.5)
    mature = rng.random(3750) < special.expit(1.5 * (age - 5) + effects[haul])
    fish = pd.DataFrame({"haul": haul, "age": age, "maturity": mature.astype(int)})
    truth = special.expit(1.5 * (np.arange(1, 9)[:, None] - 5) + effects).mean(1)
    normal, mixture = (
        np.abs(maturity_fit(fish, time=None, covariates=AGE, effects=kind).ogive()["mean"] - truth).max()
        for kind in ("gaussian", "dirichlet")
    )
    assert mixture < 0.04 < normal


def test_units_row_order_and_counts_change_nothing():
    fish = small_trawl().round({"length": 0})
    counted = fish.groupby(["year", "haul", "age", "length", "maturity"], as_index=False).size()
    recoded = counted.assign(length=10 * counted["length"] + 5, year=counted["year"] - 2000).iloc[::-1]
    first, second = maturity_fit(fish, {"draws": 20}), maturity_fit(recoded, {"draws": 20}, count="size")
    np.testing.assert_allclose(first.ogive()["mean"], second.ogive()["mean"], atol=1e-4)


def test_changing_the_kind_alone_is_enough():
    settings = {"time": "year", "response": "maturity", "covariates": COVARIATES}
    with pytest.warns(UserWarning, match="no use for dynamic_ordinal's truncation, priors.concentration"):
        model = torchbnp.MaturityOgive(**settings, truncation=20, priors={"concentration": 1})
    assert model == torchbnp.MaturityOgive(**settings)


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({"sampling_weight": "raising"}, {"raising": lambda f: f["raising"].mask(f.index == 3, -2)}, "row 3.*negative"),
        ({"sampling_weight": "raising"}, {"raising": lambda f: f["raising"].mask(f.index == 3)}, "row 3.*is missing"),
        ({"sampling_weight": "raising"}, {"raising": 0}, "are all 0"),
        ({"sampling_weight": "age"}, {}, "another role"),
        ({"sampling_unit": "year"}, {}, "one haul of all the fish in each period"),
        ({"sampling_unit": "hual"}, {}, "did you mean 'haul'"),
        ({}, {"haul": np.nan}, "no row has a value in all of sampling_unit"),
        ({}, {"haul": lambda f: f["haul"].mask(f.index < 9, -9)}, "looks like a code for a missing value"),
        ({"covariates": {}}, {}, "an age of type years, a length"),
        ({"covariates": COVARIATES | {"raising": "continuous"}}, {}, "one of each"),
        ({"time": None, "forecast": 1}, {}, "needs 'time'"),
        ({"sampling_unit": None, "effects": "dirichlet"}, {}, "needs 'sampling_unit'"),
        ({"truncaton": 3}, {}, "unknown key"),
        ({}, {"age": lambda f: f["age"][::2], "length": lambda f: f["length"][1::2]}, "no staged fish has"),
    ],
)
def test_bad_input_is_named(settings, change, message):
    with pytest.raises(torchbnp.InputError, match=message):
        bound(maturity_model(**settings), small_trawl().assign(**change))
