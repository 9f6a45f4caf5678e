"""Results that follow from the draws, each beside an independent route to it."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import torchbnp
from torchbnp.modelling.zero_mean_fit import _skew_and_tails
from torchbnp.posterior.mixture import GaussianMixture

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_skewness_and_kurtosis_against_quadrature():
    weights, means, sds = np.array([0.7, 0.3]), np.array([1.0, 4.0]), np.array([0.5, 2.0])
    parts = (np.log(weights), means[:, None], sds[:, None, None] ** 2)
    found = _skew_and_tails(GaussianMixture(*(torch.tensor(each)[None, None] for each in parts)))
    grid = np.linspace(-20, 30, 5001)
    masses = stats.norm.pdf(grid[:, None], means, sds) @ weights
    second, third, fourth = (np.average((grid - weights @ means) ** power, weights=masses) for power in (2, 3, 4))
    assert found.flatten().tolist() == pytest.approx([third / second**1.5, fourth / second**2 - 3])


def test_unit_variance_coefficients_are_those_of_an_ordered_probit():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=1000)})
    frame["y"] = np.digitize(0.8 * frame["x"] + rng.normal(size=1000), [-1, 0.2, 1.5])
    fit = torchbnp.ProbitRegression(outcomes=["y"], formula="x").fit(frame, progress=False)
    classical = OrderedModel(frame["y"], frame[["x"]], distr="probit").fit(method="bfgs", disp=False)
    cutoffs = classical.model.transform_threshold_params(classical.params)[1:-1]
    expected = {"x": classical.params["x"], **dict(zip(["0|1", "1|2", "2|3"], cutoffs, strict=True))}
    assert fit.unit_variance_coefficients().set_index("term")["mean"].to_dict() == pytest.approx(expected, abs=0.02)


def test_each_slice_of_the_forecasts_surface_is_the_mean_of_the_draws_forecasts():
    model = torchbnp.MarkovSwitchingRegression(time="time", response="y", covariates=["x"])
    fit = model.fit(torchbnp.example_data("regimes").head(80), chains=2, warmup=20, draws=20, progress=False)
    surface = fit.forecast_surface("x")
    part = surface[surface["covariate_value"] == surface["covariate_value"].unique()[10]]
    forecast = fit._forecast(1, {"x": [part["covariate_value"].iloc[0]]}, 0.9)
    (step,), column = forecast._steps(), forecast.response
    by_draw = step.response.log_density(torch.tensor(column.to_standard(part[["value"]].to_numpy()))).exp()
    assert part["mean"].to_numpy() == pytest.approx(by_draw.mean((0, 1)).numpy() / column.scale, rel=1e-4, abs=1e-9)
