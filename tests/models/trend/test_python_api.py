import numpy as np
import pandas as pd
import pytest
import torch

import torchbnp
from torchbnp.data.examples.datasets import nile
from torchbnp.inference.settings import Sampler
from torchbnp.modelling.fitting import fit_quietly

pytestmark = pytest.mark.filterwarnings("ignore:NOT CONVERGED", "ignore:For the", "ignore:The particles")

SHORT = {"chains": 4, "warmup": 15, "draws": 15, "thin": 1, "progress": False}
NILE = nile().frame


def model(**settings):
    return torchbnp.TrendModel(**{"time": "year", "response": "flow", "truncation": 8} | settings)


@pytest.fixture(scope="module")
def fit():
    return model().fit(NILE.drop(index=range(60, 70)), **SHORT | {"warmup": 200, "draws": 200})


def test_the_nile_falls_and_its_gap_is_filled(fit):
    trend = fit.trend().set_index("time")
    assert trend.index.tolist() == NILE["year"].tolist()
    assert trend["mean"][1880] - trend["mean"][1920] > 100
    assert trend["observed"].isna().sum() == 10


def test_the_stationary_process_has_mean_zero_and_makes_up_the_series(fit):
    draws = fit.posterior
    mean = (np.exp(draws["stationary_log_weights"]) * draws["stationary_means"]).sum("stationary_component")
    assert abs(mean).max() < 1e-12 * abs(draws["stationary_means"]).max()
    total = fit._in_units(fit.draws.tensor("trend") + fit.draws.tensor("noise"))[..., :60]
    assert np.allclose(total, NILE["flow"][:60])


def test_transition_densities_integrate_to_one(fit):
    table = fit.transition_density(previous=[-100, 150], values=np.arange(-1500, 1500, 10))
    assert 10 * table.groupby("previous")["mean"].sum().to_numpy() == pytest.approx(1, abs=0.01)


def test_a_forecast_continues_the_series(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    table = torchbnp.load(tmp_path / "fit.nc").forecast(200)
    pd.testing.assert_frame_equal(table, fit.forecast(200))
    width = table["upper"] - table["lower"]
    assert table["time"][0] == 1971
    assert table["lower"][0] < NILE["flow"][-20:].mean() < table["upper"][0]
    assert width.iloc[-1] > 1.5 * width[0] > 400


def test_adaptive_truncation():
    fit = model(truncation=3).fit(NILE, adaptive={"tolerance": 1e-3}, **SHORT)
    assert fit.posterior.sizes["stationary_component"] == fit.posterior.sizes["increments_component"] > 4
    results = fit.results(0.9)
    assert np.isfinite(results.metrics["lpml"])
    assert all(chart.png() for chart in fit.charts(results.tables, 0.9))


def test_held_out_periods_are_scored(fit):
    training, held = fit.problem.hold_out(0.2, 0)
    refit = fit_quietly(training, Sampler(chains=4, warmup=50, draws=50, thin=1), 0, torch.device("cpu"))
    table = refit.score(held).tables["holdout"].merge(fit.pointwise(), on="row")
    assert table["log_score"].mean() == pytest.approx(table["log_cpo"].mean(), abs=0.3)


@pytest.mark.parametrize(
    ("settings", "frame", "message"),
    [
        ({}, NILE[:3], "has 3 values, and needs 5"),
        ({}, NILE.replace({"year": {1880: 1879}}), "duplicate times: 1879"),
        ({"increments": "gaussian"}, NILE, "dirichlet"),
    ],
)
def test_bad_input(settings, frame, message):
    with pytest.raises(torchbnp.InputError, match=message):
        model(**settings).fit(frame, **SHORT)
