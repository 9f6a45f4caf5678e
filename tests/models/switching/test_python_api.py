import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchbnp
from torchbnp.data.examples.regimes import simulate
from torchbnp.modelling.fitting import fit_quietly
from torchbnp.models.switching.labels import label_warnings

pytestmark = pytest.mark.filterwarnings("ignore:NOT CONVERGED")

SERIES = simulate(2, 120).frame
SHORT = {"chains": 2, "warmup": 20, "draws": 40, "thin": 1, "progress": False}


def model(**settings):
    defaults = {"time": "time", "response": "y", "covariates": ["x"], "regimes": ["low", "high"]}
    return torchbnp.MarkovSwitchingRegression(**defaults | settings)


@pytest.fixture(scope="module")
def fit():
    return model(external=["signal"]).fit(SERIES.drop(index=range(50, 56)), **SHORT)


def test_gaps_get_probabilities(fit):
    table = fit.regime_probabilities()
    assert table["time"].unique().tolist() == list(range(1, 121))
    assert table.groupby("time")["probability"].sum().to_numpy() == pytest.approx(1)


def test_a_forecast_is_the_exact_predictive_mixture(fit):
    """Against a plain sum over draws, regimes and components, two steps ahead with values given for both."""
    draws, (x, y, signal) = fit.posterior.stack(s=("chain", "draw")).transpose("s", ...), fit.problem.data.columns
    means, covariances = draws["means"].to_numpy(), draws["covariances"].to_numpy()
    weights = np.eye(2)[draws["path"][:, -1]]
    external = draws["external_means"][..., 0], np.sqrt(draws["external_covariances"][..., 0, 0])
    for value, u in ((0.5, 1.0), (-1.0, -2.0)):
        value, weights = x.to_standard(value), np.einsum("sr,srq->sq", weights, draws["transitions"])
        joint = np.exp(draws["log_weights"].to_numpy()) * stats.norm.pdf(
            value, means[..., 0], covariances[..., 0, 0] ** 0.5
        )
        joint *= (weights * stats.norm.pdf(signal.to_standard(u), *external))[..., None]
        weights = joint.sum(2)
    expected = means[..., 1] + covariances[..., 0, 1] / covariances[..., 0, 0] * (value - means[..., 0])
    future = {"x": [0.5, -1.0], "signal": [1.0, -2.0]}
    assert fit.forecast(future=future)["mean"][1] == pytest.approx(y.to_exact(np.average(expected, weights=joint)))
    regimes = fit.forecast_regimes(future=pd.DataFrame(future | {"time": [121, 122]})).query("time == 122")
    assert regimes["probability"].to_numpy() == pytest.approx(weights.sum(0) / weights.sum(), rel=1e-4)

    last, grid = fit.forecast(3, future=future).iloc[-1], np.linspace(-9, 9, 1801)
    density = fit.forecast_density(3, future=future, values=grid).query("time == 123")["mean"].to_numpy()
    assert 0.01 * density[(grid > last["lower"]) & (grid < last["upper"])].sum() == pytest.approx(0.9, abs=0.005)


def test_it_saves_and_loads(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = torchbnp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.conditional_mean("x"), fit.conditional_mean("x"))
    assert loaded.criteria() == fit.criteria()


@pytest.mark.filterwarnings("ignore:The truncation")
def test_one_regime_agrees_with_the_plain_mixture():
    rows, grid = SERIES.dropna()[:40], [-1.5, -0.5, 0.5, 1.5]
    variance = {"x": 0.3, "y": 0.2}
    sampler = {"chains": 40, "warmup": 60, "draws": 50, "progress": False}
    switching = model(regimes=1, priors={"variance": variance}, truncation=15).fit(rows, thin=1, **sampler)
    component = {"variance": variance, "df": 6, "hyperpriors": {"spread_df": 6, "scale_df": 6}}
    plain = torchbnp.Mixture(columns=["x", "y"], component=component, truncation=15, truncation_method="stick_breaking")
    plain = plain.fit(rows, thin=5, **sampler | {"warmup": 40})
    pairs = [
        (switching.conditional_mean("x", values=grid), plain.conditional_mean("y", "x", values=grid)),
        (switching.density(values=grid), plain.density("y", values=grid)),
        (switching.estimates()[:2], plain.estimates()[:2]),
    ]
    for first, second in pairs:
        assert ((first["mean"] - second["mean"]).abs() < 4 * np.hypot(first["mcse"], second["mcse"])).all()


def test_three_regimes_two_covariates_and_other_units():
    def results(scale):
        frame = SERIES.assign(y=SERIES["y"] * scale, time=SERIES["time"] / 4)
        fit = model(regimes=3, covariates=["x", "signal"], time_step=0.25).fit(
            frame, **SHORT | {"warmup": 0, "draws": 2}
        )
        return fit.conditional_mean("x", at={"signal": 0.2})["mean"].to_numpy() / scale

    assert results(1024) == pytest.approx(results(1))


def test_a_response_alone_with_an_absorbing_regime():
    fit = model(covariates=[], priors={"transitions": [[5, 1], [0, 1]]}).fit(SERIES, **SHORT)
    assert (np.diff(fit.posterior["path"]) >= 0).all()
    results = fit.results(0.9)
    assert np.isfinite(results.metrics["lpml"])
    assert all(chart.png() for chart in fit.charts({"durations": results.tables["durations"]}, 0.9))


def test_swapped_names_are_reported():
    paths = np.tile(np.repeat([0, 1, 0], 10), (3, 20, 1))
    assert label_warnings(paths, ["a", "b"]) == []
    paths[1, ::2] ^= 1
    assert "swap names within" in label_warnings(paths, ["a", "b"])[0]
    paths[2] ^= 1
    assert "Chain 2 calls 'a' what chain 0 calls 'b'" in label_warnings(paths, ["a", "b"])[0]


def test_a_run_with_identical_priors_says_that_chains_disagree():
    same = {"mean": {"y": 0.5}}
    frame = SERIES.assign(y=SERIES["y"] + 4 * (SERIES["regime"] == "high"))
    with pytest.warns(UserWarning, match="disagree on which regime is which"):
        model(regimes={"a": same, "b": same}).fit(frame, **SHORT | {"chains": 12, "warmup": 80})


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({}, {"time": SERIES["time"].replace({8: 7, 31: 30})}, "duplicate times: 7, 30"),
        ({}, {"time": SERIES["time"].replace({8: 20004})}, "'20004' makes 20,004 periods"),
        ({"regimes": {"a": {"periods": [1, 2]}, "b": {}}}, {}, "regimes.a.periods hold 2"),
        ({"regimes": {"a": {"periods": [[1, 9]]}, "b": {"periods": [[9, 20]]}}}, {}, "time 9 is among .* 'a' and 'b'"),
        ({"regimes": {"a": {"periods": "1988-1991"}}}, {}, "should be 'rest', or a list"),
        ({"regimes": {"a": {"covariance": [[1, 2], [2, 1]]}}}, {}, "positive definite"),
        ({"regimes": {"a": {"mean": {"z": 1}}}}, {}, "'z' is not a column"),
        ({"priors": {"transitions": [[1, 1]]}}, {}, "2 rows of 2"),
        ({"future": {"x": [1, 2]}}, {}, "raise 'forecast'"),
        ({"external": ["x"]}, {}, "different columns"),
    ],
)
def test_bad_input(settings, change, message):
    with pytest.raises(torchbnp.InputError, match=message):
        model(**settings).fit(SERIES.assign(**change), **SHORT)


@pytest.mark.parametrize(
    ("future", "message"), [({"y": [1]}, "not a covariate"), ({"time": [125]}, "from 121 on"), ({"x": ["a"]}, "number")]
)
def test_a_bad_future(fit, future, message):
    with pytest.raises(torchbnp.InputError, match=message):
        fit.forecast(future=future)


def test_held_out_periods_score_as_the_lpml_says(fit):
    training, held = fit.problem.hold_out(0.3, 0)
    sampler = torchbnp.inference.settings.Sampler(chains=2, warmup=20, draws=40, thin=1)
    table = (
        fit_quietly(training, sampler, 0, torch.device("cpu"))
        .score(held)
        .tables["holdout"]
        .merge(fit.pointwise_terms, on="row")
    )
    assert table["log_score"].mean() == pytest.approx(table["log_cpo"].mean(), abs=0.25)
