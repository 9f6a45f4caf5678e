import re
import warnings

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
import xarray as xr
from scipy import special, stats

import torchbnp
from benchmarks.peers.cases import overlapping
from tests.runs import ROOT
from torchbnp.components.normal import NormalFamily
from torchbnp.data.reading.table import Table
from torchbnp.inference.sampling import Sampling
from torchbnp.inference.settings import Sampler
from torchbnp.modelling.fitting import start_sampling
from torchbnp.modelling.problem import bind
from torchbnp.weights.settings import METHODS

RNG = np.random.default_rng(0)
GROUP = np.arange(150) % 3 == 0
X = 100 + 10 * RNG.standard_normal(150) + 60 * GROUP
FRAME = pd.DataFrame({"x": X, "y": np.where(GROUP, 9, 0.02 * X) + 0.3 * RNG.standard_normal(150)})
FRAME["stage"] = np.digitize(X + 12 * RNG.standard_normal(150), [100, 150])
COLUMNS = {"stage": "ordinal", "x": "continuous", "y": "continuous"}


def short_fit(frame=FRAME, sampler=None, **settings):
    """The fit, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        short = {"chains": 20, "warmup": 100, "draws": 10, "thin": 1, "progress": False}
        fit = torchbnp.Mixture(**{"columns": ["x", "y"]} | settings).fit(frame, **short | (sampler or {}))
    assert all(warning.category is UserWarning for warning in caught), [str(w.message) for w in caught]
    return fit, "\n".join(str(warning.message) for warning in caught)


@pytest.fixture(scope="module", params=[False, {"tolerance": 1e-3, "resample_below": 0.3}], ids=["mcmc", "smc"])
def fit(request):
    return short_fit(sampler={"adaptive": request.param}, columns=COLUMNS, response="stage", truncation=5)[0]


def atoms_of(fit):
    """Each draw's weight, then by draw and component the weights, and the means and covariances of x and y."""
    draws = fit.posterior.stack(sample=("chain", "draw")).transpose("sample", ...)
    centre, scale = np.array([[column.centre, column.scale] for column in fit.problem.records.columns[:2]]).T
    weights = np.exp(fit.sample_stats.get("log_weight", 0 * fit.sample_stats["lp"])).values.ravel()
    means, covariances = draws["means"].values[..., :2], draws["covariances"].values[..., :2, :2]
    return (
        weights / weights.sum(),
        np.exp(draws["log_weights"].values),
        centre + scale * means,
        covariances * np.outer(scale, scale),
    )


def test_marginal_summaries_against_scipy(fit):
    draws, weights, means, covariances = atoms_of(fit)
    normal = stats.norm(means[..., 0], np.sqrt(covariances[..., 0, 0]))
    assert fit.density("x", values=[120])["mean"].item() == pytest.approx(
        draws @ (weights * normal.pdf(120)).sum(1), 1e-4
    )
    assert fit.cdf("x", values=[120])["mean"].item() == pytest.approx(draws @ (weights * normal.cdf(120)).sum(1))
    grid = np.linspace(60, 140, 801)
    cdfs = (weights * normal.cdf(grid[:, None, None])).sum(2).T
    quartiles = [np.interp(0.25, cdf, grid) for cdf in cdfs]
    assert fit.quantiles("x", [0.25])["mean"].item() == pytest.approx(draws @ quartiles, abs=0.002)
    counts = fit.cluster_counts()
    assert counts["clusters"] @ counts["probability"] == pytest.approx(draws @ fit.posterior["clusters"].values.ravel())


def test_conditional_summaries_against_scipy(fit):
    draws, weights, means, covariances = atoms_of(fit)
    at = fit.conditional_density("y", "x")["covariate_value"].unique()[8]
    shares = weights * stats.norm.pdf(at, means[..., 0], np.sqrt(covariances[..., 0, 0]))
    shares, slope = shares / shares.sum(1, keepdims=True), covariances[..., 0, 1] / covariances[..., 0, 0]
    normal = stats.norm(
        means[..., 1] + slope * (at - means[..., 0]), np.sqrt(covariances[..., 1, 1] - slope * covariances[..., 0, 1])
    )
    mean = fit.conditional_mean("y", "x", values=[at])["mean"].item()
    assert mean == pytest.approx(draws @ (shares * normal.mean()).sum(1), 1e-4)
    assert mean == pytest.approx(0.02 * at, abs=0.15)

    surface = fit.conditional_density("y", "x").query("covariate_value == @at")
    expected = (shares * normal.pdf(surface["value"].to_numpy()[:, None, None])).sum(2) @ draws
    np.testing.assert_allclose(surface["mean"], expected, rtol=1e-3)
    np.testing.assert_allclose(fit.density("y", at={"x": at}, values=surface["value"])["mean"], expected, rtol=1e-3)
    along = fit.conditional_quantiles("y", "x", [0.1, 0.9], values=[at])
    np.testing.assert_allclose(along["mean"], fit.quantiles("y", [0.1, 0.9], at={"x": at})["mean"], atol=1e-4)


def test_ordinal_regression(fit):
    curve = fit.ordinal_probabilities("x", values=[85, 125, 175], at={"y": 2})["mean"].to_numpy().reshape(3, 3)
    new = fit.predict(pd.DataFrame({"x": [85, 125, 175], "y": 2}))["mean"].to_numpy().reshape(3, 3)
    np.testing.assert_allclose(new, curve, atol=1e-3)
    assert fit.ordinal_probabilities("x", values=[85, 125, 175])["mean"].to_numpy().reshape(3, 3).argmax(
        1
    ).tolist() == [0, 1, 2]


def test_clusters(fit):
    assert (fit.partition() == 1 + GROUP).all()
    assert stats.contingency.crosstab(fit.partition("binder"), GROUP).count.min(1).sum() == 0
    together = fit.co_clustering([0, 3, 1])
    assert together.loc[0, 3] > 0.7 > 0.05 > together.loc[0, 1]
    new = fit.cluster_probabilities(pd.DataFrame({"x": [100, 160, None], "y": [2, None, None]}, list("abc")))
    np.testing.assert_allclose(new.sum(axis=1), 1)
    assert min(new.loc["a", 1], new.loc["b", 2]) > 0.9
    assert new.loc["c", 1] == pytest.approx(2 / 3, abs=0.04)


def test_likelihoods_and_the_predictive(fit):
    draws, weights, means, covariances = atoms_of(fit)
    normal = dist.MultivariateNormal(torch.tensor(means), torch.tensor(covariances), validate_args=False)
    each = normal.log_prob(torch.tensor(FRAME[["x", "y"]].to_numpy())[:, None, None]).numpy()
    found = fit.log_likelihood(FRAME[["x", "y"]]).values.reshape(len(draws), -1)
    np.testing.assert_allclose(found, special.logsumexp(each, 2, b=weights).T, atol=1e-4)

    pointwise = fit.log_likelihood().values.reshape(len(draws), -1)
    penalty = np.cov(pointwise.T, aweights=draws).trace()
    assert fit.criteria()["lpml"] == pytest.approx(-np.log(draws @ np.exp(-pointwise)).sum())
    assert fit.criteria()["waic"] == pytest.approx(-2 * (np.log(draws @ np.exp(pointwise)).sum() - penalty))

    sample, predictive = fit.sample_predictive(20_000), fit.predictive_distribution()
    assert list(sample) == list(COLUMNS)
    assert (sample["x"] < 120).mean() == pytest.approx(fit.cdf("x", values=[120])["mean"].item(), abs=0.015)
    shares = sample["stage"].value_counts(normalize=True, sort=False)
    np.testing.assert_allclose(shares, fit.level_shares("stage")["mean"], atol=0.015)
    np.testing.assert_allclose(predictive.mean[1:], np.einsum("d,dk,dkj->j", draws, weights, means))


def test_it_saves_and_draws(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = torchbnp.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    xr.testing.assert_identical(loaded.sample_stats, fit.sample_stats)
    pd.testing.assert_frame_equal(loaded.estimates(), fit.estimates())
    assert all(chart.draw().axes for chart in loaded.charts(loaded.results(0.9).tables, 0.9))


@pytest.mark.parametrize(
    "rule", [{"right_censored": "late"}, {"right_censored": 0.5}, {"left_censored": -0.5}], ids=str
)
def test_censored_values_are_not_taken_as_exact(rule):
    true, limits = stats.norm.ppf((np.arange(400) + 0.5) / 400), RNG.uniform(-1, 1.5, 400)
    frame = pd.DataFrame({"x": np.minimum(true, limits) if "late" in rule.values() else true, "late": true > limits})
    fit, warned = short_fit(frame, columns={"x": {"type": "continuous"} | rule})
    assert "tied" not in warned
    assert fit.quantiles("x", [0.35, 0.65])["mean"].tolist() == pytest.approx([-0.385, 0.385], abs=0.1)
    assert fit.criteria()["lpml"] > stats.norm.logpdf(true).sum()  # a censored row counts as a probability


@pytest.mark.parametrize(
    ("frame", "settings"),
    [
        (FRAME[:2], {}),
        (FRAME.assign(x=np.r_[3e4, X[1:]]), {}),
        (FRAME.assign(x=X.round(-2), y=FRAME["y"] + 1e6), {"component": {"base": "conjugate"}}),
        (FRAME.mask(RNG.random(FRAME.shape) < 0.3), {"columns": COLUMNS, "response": "y", "split_merge": True}),
        (FRAME, {"columns": {"stage": "ordinal"}, "weights": "geometric"}),
        (FRAME, {"weights": {"concentration": {"prior": "gamma", "shape": 0.01, "rate": 0.01}}, "truncation": 9}),
    ],
    ids=["two rows", "outlier", "ties and an offset", "missing", "one ordinal", "vague prior"],
)
def test_awkward_data_fit(frame, settings):
    fit, _ = short_fit(frame, {"chains": 4, "warmup": 30}, **settings)
    results = fit.results(0.9)
    assert np.isfinite([*results.metrics.values(), *fit.sample_stats["lp"].values.ravel()]).all()
    profiles = results.tables["cluster_profiles"]  # where a column of levels has no mean
    assert (profiles["mean"].notna() | profiles["level"].notna() | (profiles["missing"] == profiles["size"])).all()
    summaries = results.tables["cluster_summaries"]  # where a cluster may have no value of a column
    assert (np.isfinite(summaries["mean"]) | summaries["observed"].isna()).all()
    others = [table for table in results.tables.values() if table is not profiles and table is not summaries]
    assert all(np.isfinite(table["mean"]).all() for table in others if "mean" in table)
    assert all(chart.draw().axes for chart in fit.charts(results.tables, 0.9))


@pytest.mark.parametrize("method", METHODS["dirichlet"])
def test_a_short_truncation_says_what_to_raise(method):
    frame = pd.DataFrame({"x": 100 * (np.arange(60) % 6) + RNG.standard_normal(60)})
    settings = {"columns": "x", "truncation_method": method, "component": {"variance": {"x": 1}, "hyperpriors": False}}
    assert "Raise model.truncation" in short_fit(frame, {"chains": 4}, truncation=3, **settings)[1]
    assert "truncation" not in short_fit(frame, {"chains": 4}, **settings)[1]


def test_the_cap_on_the_level_warns():
    fit, warned = short_fit(sampler={"warmup": 5, "adaptive": {"max_level": 7}}, weights="pitman_yor", truncation=4)
    assert "reached its cap of 7" in warned
    assert fit.posterior.sizes["component"] == 7


@pytest.mark.parametrize("method", ["renormalised", "stick_breaking", "compound_poisson"])
def test_particles_resume_exactly_and_a_step_visits_only_the_new_atoms(method, monkeypatch):
    monkeypatch.setattr(Sampling, "_may_restart", lambda *_: False)  # so that the particles have much to do
    model = torchbnp.Mixture(columns=COLUMNS, weights={"concentration": 6}, truncation=10, truncation_method=method)
    adaptive = {"stop_on": "predictive", "at": {"x": [100], "y": [2], "stage": [1]}, "resample_below": 0.9}
    sampler = Sampler(chains=10, warmup=5, draws=10, thin=1, adaptive=adaptive | {"max_level": 30})

    def snapshots(start=None):
        sampling = start_sampling(bind(model, Table.of(FRAME)), sampler, 0, torch.device("cpu"))
        if start:
            sampling.restore(start)
        for phase in sampling.phases():
            while not phase.finished:
                phase.step()
                yield sampling.snapshot()

    whole = list(snapshots())
    assert whole[-1]["particles/history.resampled"].any()
    for stop in (14, 15, 16, 27):
        torch.testing.assert_close(list(snapshots(whole[stop]))[-1], whole[-1], rtol=0, atol=0, equal_nan=True)

    widths, densities = [], NormalFamily.log_mixture
    steps = snapshots(whole[-4])
    next(steps)
    monkeypatch.setattr(
        NormalFamily, "log_mixture", lambda s, a, *rest: widths.append(a["means"].shape[1]) or densities(s, a, *rest)
    )
    next(steps)
    assert 0 < widths[0] <= (8 if method == "compound_poisson" else 1)


@pytest.mark.parametrize(
    ("settings", "sampler", "message"),
    [
        ({"weights": "pitman_yor", "truncation_method": "ferguson_klass"}, {}, "one of: renormalised, stick_breaking"),
        ({"truncation_method": "finite_dirichlet"}, {"adaptive": True}, "not nested.*one of: renormalised"),
        ({"truncation_method": "compound_poisson", "truncation": 3}, {"adaptive": True}, "start at 10"),
        ({}, {"adaptive": {"max_level": 5}}, "above the starting truncation"),
        ({}, {"adaptive": {"stop_on": "predictive", "at": {"x": [1]}}}, "each of: x, y"),
        ({"weights": {"discount": 0.5}}, {}, "dirichlet weights have no 'discount'; they take concentration"),
        ({"weights": {"kind": "pitman_yor", "discount": 1}}, {}, "between 0 and 1"),
        ({"weights": {"concentration": 0}}, {}, "above 0"),
        ({"weights": {"concentration": {"shape": 1, "rate": 1}}}, {}, "'prior' is gamma"),
        ({"weights": {"kind": "pitman_yor", "expected_clusters": 4}}, {}, "'discount' to be one number"),
        ({"weights": {"expected_clusters": 400}}, {}, "in 150 rows, not 400"),
        ({"component": {"shrinkage": 1}}, {}, "a conjugate one 'shrinkage'"),
        ({"component": {"df": 3}}, {}, "df should be above 3"),
        ({"component": {"mean": {"z": 1}}}, {}, "no column 'z'"),
        ({"component": {"kind": "student"}}, {}, "unknown kind 'student'"),
        ({"columns": {"x": {"type": "continuous", "left_censored": "stage"}}}, {}, "1 if censored and 0 if not"),
        ({"columns": {"x": {"type": "continuous", "left_censored": 900}}}, {}, "every value of column 'x' is censored"),
    ],
)
def test_an_impossible_combination_is_refused(settings, sampler, message):
    with pytest.raises(torchbnp.InputError, match=message):
        short_fit(sampler=sampler, **settings)


@pytest.mark.slow
def test_the_page_on_custom_components(tmp_path):
    code, _ = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "custom-components.md").read_text(), re.DOTALL)
    page, before = {"__name__": __name__}, torch.get_rng_state()
    exec(code, page)
    assert torch.equal(torch.get_rng_state(), before)
    fit, table = page["fit"], page["probabilities"]
    truth = 0.6 * stats.poisson.pmf(table["value"], 2) + 0.4 * stats.poisson.pmf(table["value"], 15)
    assert np.abs(table["mean"] - truth).sum() < 0.15
    assert (page["clusters"] == np.repeat([1, 2], [120, 80])).mean() > 0.95
    assert fit.cluster_probabilities(pd.DataFrame({"count": [15]})).loc[0, 2] > 0.9
    zero = float(fit.predictive_distribution().log_prob(torch.tensor([0.0])).exp())  # from a subset of the draws
    assert zero == pytest.approx(table["mean"][0], abs=4 * table["sd"][0] / 2000**0.5)
    assert fit.sample_predictive(5000)["count"].mean() == pytest.approx(page["counts"]["count"].mean(), abs=0.5)
    fit.save(tmp_path / "fit.nc")
    assert torchbnp.load(tmp_path / "fit.nc").model.component == page["Poisson"](rate=0.2)
    with pytest.raises(torchbnp.InputError, match="row 1, column 'count': '2.5' is in a row that Poisson cannot"):  # noqa: RUF043
        page["model"].fit(pd.DataFrame({"count": [1, 2.5]}))


def test_on_many_rows_the_warm_up_leaves_no_cluster_split_in_two():
    """From the same start without it, duplicates that share a cluster's rows outlast a warm-up of this length."""
    data = pd.DataFrame(overlapping(20_000).values, columns=list("xyz"))
    with warnings.catch_warnings(action="ignore"):
        fit = torchbnp.Mixture(columns=list(data)).fit(data, warmup=160, draws=8, thin=1, progress=False)
    largest = np.sort(np.exp(fit.posterior["log_weights"].to_numpy()))[..., -4:]
    assert np.abs(largest - 0.25).max() < 0.04
