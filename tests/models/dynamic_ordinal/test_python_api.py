import subprocess
import sys
import textwrap
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import torchbnp
from tests.fish import fish_model, short_fit, small_survey

FRAME = small_survey()


@pytest.fixture(scope="module")
def fit():
    return short_fit(FRAME, forecast=1)[0]


def test_a_short_run_says_that_it_has_not_converged():
    assert "NOT CONVERGED" in short_fit(FRAME, {"draws": 10})[1]


def test_probabilities_cover_empty_and_future_periods(fit):
    table = fit.ordinal_probabilities("length")
    assert list(table)[:8] == ["time", "covariate", "value", "level", "mean", "lower", "upper", "rhat"]
    assert table["time"].unique().tolist() == [1999, 2000, 2001, 2002, 2003]
    np.testing.assert_allclose(table.groupby(["time", "value"])["mean"].sum(), 1)
    width = (table["upper"] - table["lower"]).groupby(table["time"]).mean()
    assert min(width[2001], width[2003]) > width[2002]
    assert not table.query("time == 2001")["in_data_range"].any()


@pytest.mark.parametrize(("name", "grid"), [("age", np.geomspace(0.01, 3000, 1500)), ("length", np.arange(-900, 1600))])
def test_densities_probabilities_and_shares_fit_together(fit, name, grid):
    def means(table):
        return table.query("time == 2002")["mean"].to_numpy().reshape(len(grid), -1)

    density, by_level = means(fit.density(name, values=grid)), means(fit.density(name, by_level=True, values=grid))
    np.testing.assert_allclose(np.trapezoid(np.c_[density, by_level], grid, axis=0), 1, atol=0.003)
    shares = np.trapezoid(density * means(fit.ordinal_probabilities(name, values=grid)), grid, axis=0)
    np.testing.assert_allclose(fit.level_shares().query("time == 2002")["mean"], shares, atol=0.01)


def test_joint_density_and_conditional_means_against_scipy(fit):
    age, length, _ = fit._survey.columns
    draws = fit.posterior.sel(time=2000).stack(atom=("chain", "draw", "component")).transpose("atom", ...)
    weights, means, covariances = (
        np.exp(draws["log_weights"].values),
        draws["means"].values,
        draws["covariances"].values,
    )

    row = fit.joint_density("age", "length", exact=True).query("time == 2000").sort_values("mean").iloc[-1]
    point = [age.to_standard(row["first_value"]), length.to_standard(row["second_value"])]
    each = [stats.multivariate_normal(m[:2], c[:2, :2]).pdf(point) for m, c in zip(means, covariances, strict=True)]
    assert row["mean"] == pytest.approx(weights @ each / 80 / (age.scale * length.scale * row["first_value"]), rel=1e-3)

    for given, target, value in ((0, 1, 4.0), (1, 0, 330.0)):
        known, unknown = (age, length)[given], (age, length)[target]
        gap, variance = known.to_standard(value) - means[:, given], covariances[:, given, given]
        share = (weights * stats.norm.pdf(gap, scale=np.sqrt(variance))).reshape(80, -1)
        centre = means[:, target] + covariances[:, 0, 1] / variance * gap
        if unknown.is_age:
            centre += 0.5 * age.scale * (covariances[:, 0, 0] - covariances[:, 0, 1] ** 2 / variance)
        expected = ((share * unknown.to_exact(centre).reshape(80, -1)).sum(1) / share.sum(1)).mean()
        found = fit.conditional_mean(unknown.name, known.name, values=[value]).query("time == 2000")
        assert found["mean"].item() == pytest.approx(expected, rel=1e-4)


def test_thresholds_lie_where_the_curves_cross(fit):
    half = fit.thresholds("length").query("time == 2002 and probability == 0.5")["mean"].item()
    immature = fit.ordinal_probabilities("length", values=[half]).query("time == 2002 and level == 1")
    assert immature["mean"].item() == pytest.approx(0.5, abs=0.05)


def test_predictive_checks_state_the_observed_values(fit):
    table = fit.predictive_checks()
    correlation = table[table["check"].str.startswith("correlation")].set_index("time")["observed"]
    fish = FRAME.query("year == 2002 and maturity == 2")
    assert correlation[2002] == pytest.approx(fish["age"].corr(fish["length"]))
    assert table["observed"].between(table["lower"], table["upper"]).mean() > 0.75


def test_predict_integrates_out_what_is_missing(fit):
    new = pd.DataFrame({"year": [2002, 2002, 2003], "age": [None, None, 9], "length": [300, None, 450]}, list("abc"))
    found = fit.predict(new).set_index("row")["mean"]
    curve = fit.ordinal_probabilities("length", values=[300]).query("time == 2002")
    np.testing.assert_allclose(found["a"], curve["mean"], atol=1e-4)
    np.testing.assert_allclose(found["b"], fit.level_shares().query("time == 2002")["mean"], atol=1e-4)
    with pytest.raises(torchbnp.InputError, match="not a fitted period"):
        fit.predict(new.assign(year=2010))


def test_units_and_offsets_change_nothing_but_the_units():
    sampler = {"warmup": 0, "draws": 2}  # rounding makes chains part in the long run
    plain = short_fit(FRAME, sampler)[0].ordinal_probabilities("length")
    other = short_fit(FRAME.assign(length=FRAME["length"] / 10 + 1e6), sampler)[0].ordinal_probabilities("length")
    np.testing.assert_allclose((other["value"] - 1e6) * 10, plain["value"])
    np.testing.assert_allclose(other["mean"], plain["mean"], atol=1e-3)


def test_a_saved_fit_opens_whole_here_and_in_arviz(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = torchbnp.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    xr.testing.assert_equal(loaded.posterior, fit.posterior)
    pd.testing.assert_frame_equal(loaded.thresholds("age"), fit.thresholds("age"))
    with warnings.catch_warnings(action="ignore"):
        import arviz
    rhat = arviz.rhat(arviz.from_netcdf(tmp_path / "fit.nc").posterior["concentration"].to_numpy())
    assert rhat == pytest.approx(fit.estimates()["rhat"][0])


def test_load_explains_what_is_not_a_fit(tmp_path):
    with pytest.raises(torchbnp.InputError, match="no saved fit"):
        torchbnp.load(tmp_path)
    (tmp_path / "posterior.nc").write_text("not NetCDF")
    with pytest.raises(torchbnp.InputError, match="damaged"):
        torchbnp.load(tmp_path)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.density("lenght"), "did you mean 'length'"),
        (lambda fit: fit.density("age", values=[0]), "above 0"),
        (lambda fit: fit.ordinal_probabilities("maturity"), "not a covariate"),
        (lambda fit: fit.estimates(90), "between 0 and 1"),
        (lambda fit: fit.joint_density("age", "length", level=7), "not a level"),
        (lambda _: fish_model(trunction=3), "did you mean 'truncation'"),
        (lambda _: fish_model().fit(FRAME, chains=0), "chains"),
        (lambda _: fish_model().fit(FRAME, device="cuda:99"), "not available"),
        (lambda _: fish_model().fit(FRAME.to_numpy()), "no column"),
    ],
)
def test_mistakes_are_explained(fit, call, message):
    with pytest.raises(torchbnp.InputError, match=message):
        call(fit)


def test_64_chains_from_a_script_without_a_main_guard(tmp_path):
    FRAME.to_csv(tmp_path / "fish.csv")
    script = """
        import pandas, torchbnp
        model = torchbnp.DynamicOrdinalRegression(
            time="year", response="maturity", covariates={"age": "years", "length": "continuous"}
        )
        fit = model.fit(pandas.read_csv("fish.csv"), chains=64, warmup=0, draws=2, thin=1)
        print(len(set(fit.posterior["concentration"].values[:, -1])))
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(script))
    assert subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, text=True) == "64\n"
