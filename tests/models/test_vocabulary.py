"""Every model of a response answers the same questions, and its answers agree with one another."""

import inspect

import numpy as np
import pandas as pd
import pytest
import torch

import torchbnp
from tests.notebook.test_every_fit import EXAMPLES, example
from torchbnp import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")

SHORT = {"chains": 2, "warmup": 100, "draws": 50, "thin": 1}
QUIET = SHORT | {"progress": False}
MODELS = {
    "regression": lambda: torchbnp.Regression(formula="y ~ x + arm + (1 | group)"),
    "mixed": lambda: torchbnp.LinearMixedModel(formula="y ~ x + arm + (1 | group)"),
    "multilevel": lambda: torchbnp.LinearMixedModel(formula="y ~ x + arm + (1 | group) + (1 | year)"),
    "density": lambda: torchbnp.DensityRegression(formula="y ~ x + arm"),
    "logit": lambda: torchbnp.Regression(formula="yes ~ x + arm", family="binomial"),
    "mixed binary": lambda: torchbnp.LinearMixedModel(formula="yes ~ x + arm + (1 | group)", response_type="binary"),
    "probit": lambda: torchbnp.ProbitRegression(formula="yes ~ x + arm"),
    "maturity": lambda: torchbnp.MaturityOgive(response="yes", covariates={"x": "continuous"}),
    "dynamic": lambda: torchbnp.DynamicOrdinalRegression(time="year", response="yes", covariates={"x": "continuous"}),
}
NUMERIC = list(MODELS)[:4]


@pytest.fixture(scope="module")
def frame():
    rng, rows = np.random.default_rng(0), 240
    x, arm, group = rng.normal(50, 10, rows), rng.choice(["a", "b"], rows), rng.integers(0, 12, rows)
    link = 0.1 * (x - 50) + (arm == "b") + rng.normal(0, 0.3, 12)[group]
    columns = {"y": 100 + 20 * link + rng.normal(0, 8, rows), "yes": 1 * (link + rng.normal(size=rows) > 0.5)}
    return pd.DataFrame({"x": x, "arm": arm, "group": group, "year": rng.integers(2001, 2005, rows)} | columns)


@pytest.mark.parametrize("name", MODELS)
def test_the_answers_agree(name, frame):
    fit = MODELS[name]().fit(frame, **QUIET)
    response = "y" if name in NUMERIC else "yes"
    rows = frame.iloc[[5, 9, 5]].reset_index(drop=True)

    means = fit.predict(rows, kind="mean")["mean"].to_numpy()
    for kind in ("mean", "response"):
        table = fit.predict(rows, kind=kind, groups="new").drop(columns="row")
        assert table.iloc[0].equals(table.iloc[2])
    assert fit.predict(frame, kind="mean")["mean"].mean() == pytest.approx(frame[response].mean(), rel=0.06)

    simulated = fit.sample_predictive(rows, 2000)[response].astype(float).groupby("row")
    assert (abs(simulated.mean() - means) <= 4 * simulated.sem() + 1e-3).all()
    distribution = fit.predictive_distribution(rows, groups="fitted")
    torch.manual_seed(0)
    drawn = distribution.sample((2000,)).double().reshape(2000, 3)
    assert (abs(drawn.mean(0).numpy() - means) <= 4 * simulated.sem() + 1e-3).all()

    slope = fit.average_effects().set_index("covariate").loc["x"]
    classical = np.polyfit(frame["x"], frame[response], 1)[0]
    assert abs(slope["mean"] - classical) < 3 * slope["sd"]
    step = fit.contrasts("x", [45, 55]).iloc[0]
    low, high = (fit.predict(frame.assign(x=x), kind="mean")["mean"].mean() for x in (45, 55))
    assert step["mean"] == pytest.approx(high - low, rel=0.02) and step["probability_above"] == 1
    curve = fit.conditional_mean("x", values=[40, 60], draws=True)
    assert (curve.sel(value=60) > curve.sel(value=40)).all()

    if name in NUMERIC:
        below = fit.cdf(rows.head(1), [means[0]])["mean"].item()
        assert below == pytest.approx((simulated.get_group(0) <= means[0]).mean(), abs=0.05)
        assert fit.survival(rows.head(1), [means[0]])["mean"].item() == pytest.approx(1 - below)
    else:
        assert fit.predict(rows, kind="probability")["mean"].to_numpy()[1::2] == pytest.approx(means)


@pytest.mark.parametrize("name", EXAMPLES)
def test_draws_are_those_that_a_table_summarises_and_a_loaded_fit_goes_on(name, tmp_path):
    model, data = example(name)
    fit = model.fit(data, chains=2, warmup=5, draws=12, thin=1, progress=False)
    offered = []
    for method in dir(type(fit)):
        if not inspect.isfunction(function := getattr(type(fit), method)):
            continue
        _, *parameters = inspect.signature(function).parameters.values()
        if "interval" not in [each.name for each in parameters] or method.startswith("_"):
            continue
        if any(each.default is each.empty for each in parameters) or "draws" not in [each.name for each in parameters]:
            continue
        try:
            table = getattr(fit, method)()
        except InputError:  # a table that this analysis does not have
            continue
        if table.empty or method == "forecast":  # whose band is of a mixture, and not of draws
            continue
        draws = getattr(fit, method)(draws=True)
        assert draws.dims[:2] == ("chain", "draw") and draws.shape[2] == len(table)
        table = table.rename(columns={"probability": "mean"}) if "mean" not in table else table
        is_given = np.isfinite(table["mean"].to_numpy(float)) & np.isfinite(draws.values).all((0, 1))
        assert draws.values.mean((0, 1))[is_given] == pytest.approx(table["mean"].to_numpy()[is_given], abs=1e-6)
        offered.append(method)
    assert "estimates" in offered

    fit.save(tmp_path / "fit.nc")
    loaded = torchbnp.load(tmp_path / "fit.nc")
    assert loaded.extend(4, progress=False).posterior.equals(fit.extend(4, progress=False).posterior)


def test_what_stays_on_the_standard_scale_says_so(frame):
    fit = MODELS["mixed"]().fit(frame, **QUIET)
    assert "standard" in fit.posterior["coefficients"].attrs["scale"]
    assert fit.fixed_effects(draws=True).sel(term="x").mean() == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("name", ["regression", "mixed", "density", "probit", "maturity"])
def test_holding_out_rows_or_groups(name, frame):
    labelled = frame.set_axis(frame.index + 1000)
    by_group = MODELS[name]().holdout(labelled, 0.25, by="group", **SHORT)
    held = labelled.loc[by_group.table.index]
    assert held["group"].nunique() == 3 and len(held) == labelled["group"].isin(held["group"]).sum()
    assert by_group.log_score == pytest.approx(by_group.table["log_score"].mean())
    by_row = MODELS[name]().holdout(labelled, 0.25, **SHORT)
    assert len(by_row.table) == 60 and len(by_row.fit.pointwise()) == 180
    # The truth's own scores: normal errors with an sd of 8 to 10, or a probit whose link has an sd of 1.15.
    assert abs(by_row.log_score - (-3.6 if name in NUMERIC else -0.48)) < 4 * by_row.standard_error


def test_a_held_out_score_is_the_predictive_density(frame):
    score = MODELS["regression"]().holdout(frame, **SHORT)
    held = frame.loc[score.table.index]
    densities = score.fit.predictive_distribution(held).log_prob(torch.tensor(held["y"].to_numpy()))
    assert score.table["log_score"].to_numpy() == pytest.approx(densities.numpy())
    with pytest.raises(InputError, match="takes 0 of the 2 groups"):
        MODELS["regression"]().holdout(frame, 0.1, by="arm")
