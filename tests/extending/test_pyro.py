"""Pyro's distributions as priors, and every model's priors and predictive as Pyro's."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import torchbnp
from torchbnp.testing import joint_distribution_test

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHORT = {"chains": 2, "warmup": 30, "draws": 40, "thin": 1, "progress": False}

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"t": range(48), "x": RNG.normal(size=48), "y": RNG.normal(1000, 50, 48)})
FRAME = FRAME.assign(id=FRAME["t"] // 4, f=FRAME["t"] % 4, year=FRAME["t"] % 3, stage=RNG.integers(1, 5, 48))
MODELS = [
    torchbnp.Mixture(columns={"y": "continuous", "stage": "ordinal"}, truncation=4),
    torchbnp.DynamicOrdinalRegression(time="year", response="stage", covariates={"y": "continuous"}, truncation=4),
    torchbnp.MarkovSwitchingRegression(time="t", response="y", external=["x"], truncation=3),
    torchbnp.ProbitRegression(outcomes={"y": {"type": "continuous"}, "stage": {}}, formula="x", priors={"df": 4}),
    torchbnp.LinearMixedModel(
        response="y", subject="id", fixed="x", errors="dirichlet", truncation=4, coefficient_sd=1
    ),
    torchbnp.MeanConstrainedMixture(columns=["y"], mean={"y": 1000}),
    torchbnp.TrendModel(time="t", response="y", truncation=4),
    torchbnp.HierarchicalCurves(
        response="y", subject="id", position="f", basis=4, priors={"penalty": dist.Gamma(3, 1)}
    ),
]
every_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: model.kind)


def with_concentration(prior):
    return torchbnp.Mixture(columns=["y"], weights={"concentration": prior}, truncation=4)


@pytest.mark.parametrize(
    ("given", "stored"),
    [
        (dist.Gamma(2.0, 0.1), {"prior": "gamma", "shape": 2, "rate": 0.1}),
        (dist.Exponential(3.0), {"prior": "gamma", "shape": 1, "rate": 3}),
        (torch.distributions.Uniform(0.5, 2.0), {"prior": "uniform", "lower": 0.5, "upper": 2}),
        (dist.LogNormal(0.1, 1.0), {"prior": "LogNormal", "loc": 0.1, "scale": 1}),
        ({"prior": "HalfCauchy", "scale": 2}, {"prior": "HalfCauchy", "scale": 2}),
    ],
)
def test_a_prior_is_stored_by_name_and_parameters(given, stored, tmp_path):
    model = with_concentration(given)
    assert model.model_dump()["weights"]["concentration"] == stored
    model.fit(FRAME, **SHORT).save(tmp_path / "fit.nc")
    assert torchbnp.load(tmp_path / "fit.nc").model == model


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (dist.Normal(0.0, 1.0), "have a prior on that range"),
        (dist.Poisson(2.0), "cannot be stored"),
        (dist.Gamma(torch.ones(2), 1.0), "one number"),
        ({"prior": "Lognormal", "loc": 0, "scale": 1}, "did you mean 'LogNormal'"),
        ({"prior": "LogNormal", "mu": 0}, "takes loc and scale"),
        ({"prior": "LogNormal", "loc": 0, "scale": -1}, "not valid"),
        ({"prior": "LogNormal", "loc": "a", "scale": 1}, "loc"),
    ],
)
def test_a_bad_prior_is_explained(prior, message):
    with pytest.raises(torchbnp.InputError, match=message):
        with_concentration(prior)


WIDE = dist.AffineBeta(3.0, 2.0, -0.5, 1.4)
DYNAMIC = {"time": "year", "response": "stage", "covariates": {"x": "continuous"}, "truncation": 3}
LAW = {"concentration": dist.HalfNormal(2.0), "smoothness": dist.Uniform(0.2, 0.7), "scale": 0.5}


@pytest.mark.parametrize(
    "model",
    [
        *MODELS,
        with_concentration(dist.Pareto(0.5, 3.0)),
        torchbnp.DynamicOrdinalRegression(
            **DYNAMIC,
            priors={"concentration": dist.LogNormal(0.0, 0.6), "weight_persistence": WIDE, "atom_persistence": WIDE},
        ),
        torchbnp.MarkovSwitchingRegression(
            time="t", response="y", truncation=3, weights={"concentration": dist.Weibull(1.0, 2.0)}
        ),
        torchbnp.TrendModel(time="t", response="y", truncation=3, increments=LAW, stationary=LAW),
        torchbnp.ProbitRegression(outcomes=["stage", "f"], weights="dirichlet", truncation=3),
    ],
    ids=lambda model: model.kind,
)
def test_the_public_joint_distribution_test(model):
    chains = 500 if model.kind in ("dynamic_ordinal", "markov_switching", "probit") else 2000
    result = joint_distribution_test(model, FRAME.head(12), chains=chains, rounds=6)
    assert result, result


@every_model
def test_data_simulated_from_the_prior_are_in_the_users_units(model):
    frame = FRAME.set_axis([f"fish {row}" for row in range(48)])
    simulated = model.simulate_prior(frame, draws=200, seed=1)
    assert simulated.loc[7].index.equals(frame.index.rename("row"))
    assert simulated["y"].median() == pytest.approx(1000, abs=100)
    assert 10 < simulated["y"].quantile([0.25, 0.75]).diff().iloc[1] < 1500
    assert "stage" not in simulated or set(simulated["stage"]) == {1, 2, 3, 4}
    pd.testing.assert_frame_equal(simulated, model.simulate_prior(frame, draws=200, seed=1))


@every_model
def test_the_priors_are_pyros(model):
    priors = model.prior_distributions(FRAME)
    assert priors
    assert all(prior.log_prob(prior.sample()).isfinite().all() for prior in priors.values())


def test_a_prior_given_comes_back():
    prior = with_concentration(dist.LogNormal(0.5, 2.0)).prior_distributions(FRAME)["weights.concentration"]
    assert (type(prior), float(prior.loc), float(prior.scale)) == (dist.LogNormal, 0.5, 2)


GRID = np.arange(0, 2000, 5)


def band_of(densities):
    """The central 90% of the table's first density."""
    rows = densities.drop_duplicates("value")
    return np.interp([0.05, 0.95], (rows["mean"].cumsum() - rows["mean"] / 2) / rows["mean"].sum(), rows["value"])


@every_model
def test_the_predictive_is_pyros_and_agrees_with_the_tables(model):
    # The bands of these two come from one simulated value for each draw, so they need many.
    many = {"chains": 40} if model.kind in ("mixed", "trend") else {}
    fit, new = model.fit(FRAME, **SHORT | many), FRAME.head(2).drop(columns="id")
    predictive = fit.predictive_distribution(*[new] * (model.kind in ("mixed", "probit")))
    assert isinstance(predictive, dist.MixtureSameFamily)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = predictive.sample((2000,))[..., 0].reshape(2000, -1)[:, 0].numpy()
    bands = {
        "mixture": lambda: fit.quantiles("y", [0.05, 0.95])["mean"],
        "markov_switching": lambda: fit.forecast(1).loc[0, ["lower", "upper"]],
        "mixed": lambda: fit.predict(new).loc[0, ["lower", "upper"]],
        "trend": lambda: fit.forecast(1).loc[0, ["lower", "upper"]],
        "curves": lambda: fit.reference_band(probability=0.9).loc[0, ["pointwise_lower", "pointwise_upper"]],
    }
    bands |= dict.fromkeys(("dynamic_ordinal", "mean_constrained"), lambda: band_of(fit.density("y", values=GRID)))
    bands["probit"] = lambda: band_of(fit.latent_density(new, outcomes=["y"]))
    expected = bands[model.kind]()
    assert np.quantile(draws, [0.05, 0.95]) == pytest.approx(np.array(expected, float), abs=15 if many else 30)
