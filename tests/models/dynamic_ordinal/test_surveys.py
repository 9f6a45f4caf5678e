"""What an assessor takes from a survey: the ogive and thresholds, on made-up files that are hard to get right."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, special

import torchbnp
from tests.fish import fish_model, short_fit
from tests.inputs import case_frame
from tests.runs import ROOT, run, summary_of, table_of
from torchbnp.fisheries.baseline import Logistic
from torchbnp.fisheries.curves import crossing
from torchbnp.fisheries.figures import Figures

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROUNDED = {"age": "years", "length": {"type": "continuous", "resolution": 1}}
LENGTH = {"warmup": 100, "draws": 150}


def by_age(ogive, ages=(1, 2, 3)):
    return ogive.groupby("age")["mean"].mean()[list(ages)].tolist()


def half(table, covariate="length"):
    return table[(table["covariate"] == covariate) & (table["probability"] == 0.5)]


def test_the_report_gives_the_ogive_at_recorded_ages(tmp_path):
    (tmp_path / "fish.yaml").write_text(
        f"data: {{path: {ROOT / 'tests/cases/ogive_by_age.csv'}, simulated: true}}\nholdout: {{}}\n"
        "sampler: {chains: 2, warmup: 100, draws: 150, thin: 1}\nmodel: {kind: dynamic_ordinal, time: year, response: "
        "maturity, levels: {immature: 0, mature: 1}, covariates: {age: years, length: continuous}}"
    )
    out = tmp_path / "run"
    assert run(tmp_path / "fish.yaml", "--out", out) == 0
    ogive, fish = table_of(out, "ogive"), case_frame("ogive_by_age").groupby(["year", "age"])["maturity"]
    assert list(ogive)[:8] == ["time", "age", "mean", "lower", "upper", "rhat", "count", "observed"]
    assert by_age(ogive) == pytest.approx([0.027, 0.842, 1], abs=0.02)
    assert (ogive["upper"] - ogive["lower"])[ogive["age"] == 1].max() < 0.15
    np.testing.assert_allclose(ogive.query("count > 0")[["count", "observed"]], fish.agg(["size", "mean"]))
    np.testing.assert_allclose(table_of(out, "ogive_matrix")["2"], ogive.query("age == 2")["mean"])

    curves = table_of(out, "ordinal_probabilities").query("covariate == 'age' and level == 'mature'")
    np.testing.assert_allclose(curves[["recorded_age", "mean"]], ogive[["age", "mean"]])
    for table in (curves, table_of(out, "growth"), table_of(out, "density").query("variable == 'age'")):
        assert (table["value"] == table["recorded_age"] + 0.5).all()
    growth = table_of(out, "growth").groupby("recorded_age")["mean"].mean()
    np.testing.assert_allclose(growth[:3], case_frame("ogive_by_age").groupby("age")["length"].mean()[:3], rtol=0.02)

    ages = half(table_of(out, "thresholds"), "age")
    assert ages[["mean", "recorded_mean"]].mean().tolist() == pytest.approx([2.1, 1.6], abs=0.06)
    assert ages["lower"].min() > 1.9
    assert (set(ages["status"]), set(ages["level"])) == ({"estimated"}, {"immature"})
    assert (ages["mean"] - ages["logistic"]).abs().max() < 0.2

    metrics, report = summary_of(out)["metrics"], (out / "report.html").read_text()
    assert abs(metrics["holdout_binary_log_score"] - metrics["holdout_logistic_log_score"]) < 0.05
    assert report.index('<figure id="ogive"') == report.index("<figure")
    assert all(text in report for text in ("by recorded age", "50%, logistic", "Logistic regression of each period"))


def test_a_threshold_below_the_data_has_no_estimate():
    fit, _ = short_fit(case_frame("l50_below_data"), LENGTH, covariates=ROUNDED, levels=[0, 1])
    rows = half(fit.thresholds("length"))
    assert (set(rows["status"]), set(rows["limit"])) == ({"below_data"}, {36})
    assert rows[["mean", "lower", "upper"]].isna().all(axis=None)
    assert all("Below 36" in row for row in next(fit.exhibits({"thresholds": rows}, {}, 0.9)).table.to_numpy().tolist())
    figure = next(Figures(fit._survey, 0.9).charts({"thresholds": rows})).draw()
    assert "length below 36" in [text.get_text() for text in figure.legends[0].get_texts()]


def test_a_threshold_above_the_data_has_none_either():
    fish = case_frame("ogive_by_age")
    fit, _ = short_fit(fish[fish["length"] < fish.query("maturity == 1")["length"].quantile(0.01)], LENGTH)
    rows = fit.thresholds("length").query("probability == 0.9")
    assert set(rows["status"]) == {"above_data"}
    assert rows["mean"].isna().all()


def test_counted_rows_weigh_as_their_fish():
    fit, _ = short_fit(case_frame("count_column"), LENGTH, covariates=ROUNDED, count="count")
    assert by_age(fit.ogive()) == pytest.approx([0.034, 0.471, 0.876], abs=0.03)


def test_two_scales_of_codes_need_their_levels():
    with pytest.raises(torchbnp.InputError, match=r"codes 1, 2, 3, 4, 61, 62, 63, 64.*'levels'"):
        short_fit(case_frame("two_code_scales"), covariates=ROUNDED)
    levels = {"immature": [1, 61], "mature": [2, 3, 4, 62, 63, 64]}
    fit, _ = short_fit(case_frame("two_code_scales"), LENGTH, covariates=ROUNDED, levels=levels)
    np.testing.assert_allclose(half(fit.thresholds("length"))["mean"], 32, atol=2.5)


def test_without_immature_fish_the_level_passed_is_named():
    fit, warnings = short_fit(case_frame("no_immature_fish"), covariates=ROUNDED)
    assert "taken from the data as 2, 3, so" in warnings
    assert set(fit.thresholds("length")["level"]) == {2}


def test_lengths_in_two_units_are_warned_of():
    assert "two groups about ten times apart" in short_fit(case_frame("mixed_length_units"), covariates=ROUNDED)[1]


def test_length_only_rows_undo_the_bias_of_ageing_by_length_class():
    """A simulated catch, of which at most 12 fish in each centimetre are aged and staged."""
    rng, size = np.random.default_rng(0), 5000
    age = rng.choice([1, 2, 3, 4], size, p=[0.3, 0.58, 0.08, 0.04])
    length = (11 + 8 * age + 3.5 * rng.standard_normal(size)).round()
    mature = rng.random(size) < special.expit((length - 28) / 1.5)
    catch = pd.DataFrame({"year": 2020, "age": age, "length": length, "maturity": mature.astype(int), "n": 1})
    is_aged = catch.groupby("length").cumcount() < 12
    measured = catch[~is_aged].groupby(["year", "length"], as_index=False)["n"].sum()
    # The design's own estimate from these aged fish, which shares their sampling error. The catch's share is 0.41.
    aged = catch[is_aged & (catch["age"] == 2)]
    weights = (catch["length"].value_counts() / catch.loc[is_aged, "length"].value_counts())[aged["length"]]
    weighted = np.average(aged["maturity"], weights=weights)

    def share_at_two(frame):
        fit, _ = short_fit(frame, {"warmup": 150, "draws": 150}, covariates=ROUNDED, count="n", levels=[0, 1])
        return fit.ogive().query("age == 2")["mean"].item()

    assert share_at_two(catch[is_aged]) > weighted + 0.04
    assert share_at_two(pd.concat([catch[is_aged], measured])) == pytest.approx(weighted, abs=0.03)


def test_explicit_values_and_the_continuous_curves_stay_exact():
    fit, _ = short_fit(case_frame("ogive_by_age").iloc[::6])
    continuous = fit.ordinal_probabilities("age", exact=True)
    assert "recorded_age" not in continuous
    assert continuous["value"].nunique() == 40
    pd.testing.assert_frame_equal(continuous, fit.ordinal_probabilities("age", values=continuous["value"].unique()))
    with pytest.raises(torchbnp.InputError, match="needs a covariate of type years"):
        fish_model(covariates={}).fit(case_frame("ogive_by_age"), warmup=1, draws=2, progress=False).ogive()


def test_a_wandering_tail_does_not_take_the_crossing():
    grid, shares = torch.arange(6.0), torch.tensor([0.001, 0.2, 0.3, 0.3, 0.2, 0.001])
    curves = torch.tensor([[0.6, 0.1, 0.3, 0.7, 0.9, 0.4], [0.4, 0.8, 0.9, 0.9, 0.9, 1], [0.7] * 6, [0.2] * 6])
    assert crossing(grid, curves, shares, 0.5).tolist() == pytest.approx([2.5, 0.25, 0, np.inf])


def test_the_baseline_is_maximum_likelihood_where_that_exists():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((200, 1))
    y = (rng.random(200) < special.expit(1 + 2 * x[:, 0])).astype(float)
    best = optimize.minimize(lambda b: -special.log_expit((2 * y - 1) * (b[0] + b[1] * x[:, 0])).sum(), [0, 0]).x
    assert Logistic.fitted(x, y).threshold(0.5, 0.9)[0] == pytest.approx(-best[0] / best[1], abs=1e-4)
    assert Logistic.fitted(x, (x[:, 0] > 0).astype(float)) is None
    assert Logistic.fitted(x, np.ones(200)) is None
