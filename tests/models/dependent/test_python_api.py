"""On SIMULATED rows that pass from one line to another as x rises."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from scipy import special, stats

import torchbnp

pytestmark = pytest.mark.filterwarnings("ignore:NOT CONVERGED")
NEW = pd.DataFrame({"x": [-1.5, 0, 1.5], "side": "a"}, index=list("pqr"))


def parts(x):
    return special.expit(3 * x), 100 + 10 * x, 140 - 5 * x


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    share, low, high = parts(x := rng.uniform(-2, 2, 600))
    side, is_high = rng.choice(["a", "b"], 600), rng.random(600) < share
    return pd.DataFrame(
        {"x": x, "side": side, "is_high": 1 * is_high, "y": rng.normal(np.where(is_high, high, low), 4)}
    )


@pytest.fixture(scope="module")
def fit(frame):
    model = torchbnp.DensityRegression(response="y", formula="x + side", weights_formula="x")
    return model.fit(frame, warmup=300, draws=100, thin=2, progress=False)


def test_it_finds_the_density_that_the_true_labels_would_give(fit, frame):
    stick = smf.logit("is_high ~ x", frame).fit(disp=False)
    low, high = (smf.ols("y ~ x + side", rows).fit() for _, rows in frame.groupby("is_high"))

    def density(rows, y):
        each = [stats.norm.pdf(y, line.predict(rows), line.scale**0.5) for line in (low, high)]
        return each[0] + stick.predict(rows).to_numpy() * (each[1] - each[0])

    table = fit.density(NEW, values=np.arange(60, 170))
    errors = (table["mean"] - density(NEW.loc[table["row"]], table["value"])).abs()
    assert errors.groupby(table["row"]).sum().max() / 2 < 0.05
    assert fit.criteria()["lpml"] == pytest.approx(
        np.log(density(frame, frame["y"])).sum() - 10, abs=6
    )  # 10 parameters


def test_its_predictions_agree_with_each_other(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    predicted, (share, low, high) = torchbnp.load(tmp_path / "fit.nc").predict(NEW), parts(NEW["x"])
    pd.testing.assert_series_equal(predicted["mean"], low + share * (high - low), atol=3, check_names=False)
    along = fit.conditional_mean("x", values=NEW["x"], at={"side": "a"})
    assert along["mean"].tolist() == pytest.approx(predicted["mean"].tolist())
    torch.manual_seed(0)
    sampled = fit.predictive_distribution(NEW).sample((2000,))[..., 0].numpy()
    assert (sampled < predicted["upper"].to_numpy()).mean() == pytest.approx(0.95, abs=0.015)
    quantiles = fit.conditional_quantiles("x", [0.05], values=[0], at={"side": "a"})
    assert quantiles["mean"].item() == pytest.approx(predicted["lower"]["q"], abs=0.3)


def test_every_figure_draws(fit):
    assert len([chart.png() for chart in fit.charts(dict(fit.tables(0.9)), 0.9)]) == 3


def test_bad_input(fit, frame):
    with pytest.raises(torchbnp.InputError, match="not one of the fitted levels a, b"):
        fit.predict(NEW.assign(side="c"))
    with pytest.raises(torchbnp.InputError, match="did you mean 'side'"):
        fit.conditional_mean("sides")
    for formula, message in {"1": "no covariate", "y": "is the response", "0 + x": "needs its intercept"}.items():
        with pytest.raises(torchbnp.InputError, match=message):
            torchbnp.DensityRegression(response="y", formula=formula).fit(frame)
