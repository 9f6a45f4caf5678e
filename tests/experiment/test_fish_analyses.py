"""The two fish analyses against the simulator's truth and a parametric rival."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchbnp
from benchmarks.coverage import coverage
from benchmarks.ordered_probit import compare
from tests.external import external, needs
from tests.runs import ROOT, run, summary_of, table_of
from torchbnp.experiment.config import load_experiment
from torchbnp.experiment.sources import load_table
from torchbnp.inference.settings import Sampler
from torchbnp.modelling.fitting import fit_quietly
from torchbnp.modelling.problem import bind

pytestmark = pytest.mark.slow


@pytest.mark.slow
def test_rockfish_converges_near_the_truth(tmp_path):
    assert run(ROOT / "experiments" / "rockfish.yaml", "--out", tmp_path, "--set", "holdout=null") == 0
    summary = summary_of(tmp_path)
    assert summary["data"]["simulated"]
    assert summary["convergence"]["converged"]
    assert summary["convergence"]["median_rhat"] <= 1.01
    assert summary["warnings"] == []
    assert (summary["exports"]["model"], summary["exports"]["converged"]) == ("maturity", True)
    mixtures = torchbnp.load(tmp_path).export(tmp_path / "of_the_mixture")[0]
    ours, theirs = (np.loadtxt(path, skiprows=5) for path in (mixtures, tmp_path / "exports" / "mo.dat"))
    assert (np.diff(ours) >= 0).all()
    assert np.abs(ours - theirs).mean() < 0.02

    half_mature = table_of(tmp_path, "thresholds").query("covariate == 'length' and probability == 0.5 and time < 2003")
    assert (half_mature["mean"] - half_mature["truth"]).abs().mean() < 15
    assert half_mature["simulated"].all()
    assert "These data are simulated" in (tmp_path / "report.html").read_text()


@pytest.fixture(scope="module")
def covered():
    """One survey's values are strongly dependent, and its coverage has an sd of 0.05, so this takes ten."""
    sampler = Sampler(chains=2, warmup=60, draws=200, thin=1)
    return pd.DataFrame([coverage(seed, sampler) for seed in range(1, 11)]).mean()


def test_bands_cover_the_truth_at_about_their_rate(covered):
    assert 0.8 <= covered["band_coverage"] <= 0.97
    assert 0.85 <= covered["rising_coverage_ogive"] <= 0.95


def test_the_ogives_bands_cover_the_truth_at_every_age(covered):
    """A miss by less than 0.001 is none: at old ages the truth is nearer to 1 than the mixture's tails allow."""
    assert covered["band_coverage_ogive"] >= 0.85


@pytest.mark.xfail(strict=True, reason="most ages have a share within 0.001 of 1, which a band can then hardly miss")
def test_they_cover_it_no_more_often_than_they_should(covered):
    assert covered["band_coverage_ogive"] <= 0.95


@needs("as_saved/whiting.csv")
@pytest.mark.filterwarnings("ignore:NOT CONVERGED")
def test_a_whiting_export_gives_the_observed_ogive_and_the_logistic_lengths():
    model = torchbnp.DynamicOrdinalRegression(
        time="Year",
        response="Maturity",
        count="NoAtALK",
        levels={"immature": [1, 61], "ripening": [2, 3, 62, 63], "spent": [4, 64]},
        covariates={"Age": "years", "LngtClass": {"type": "continuous", "resolution": 1}},
    )
    where = {"Sex": "F", "Quarter": 1, "Year": {"from": 1996, "to": 2010}}
    path = external("as_saved/whiting.csv")
    fit = model.fit(
        path, reading={"missing": [-9]}, where=where, chains=2, warmup=100, draws=50, thin=1, progress=False
    )
    assert (fit.problem.source.rows_used, fit.problem.source.observations) == (7084, 7601)
    np.testing.assert_allclose(fit.ogive_matrix().mean()[[1, 2, 3]], [0.206, 0.984, 1], atol=0.03)
    half = fit.thresholds("LngtClass").query("probability == 0.5")
    np.testing.assert_allclose(half["mean"], half["logistic"], atol=1)


@needs("pop.age.rda")
@pytest.mark.parametrize(("unit", "chains"), [("null", 2), ("haul", 24)], ids=["fish", "hauls"])
def test_perch_beats_an_ordered_probit_on_held_out(unit, chains):
    """With hauls each chain stays near one mode, so only many chains measure the gain.

    Its Monte Carlo error is 0.009 with 2 chains and 0.002 with 24, and it exceeds two standard errors by 0.011.
    """
    experiment = load_experiment(ROOT / "experiments" / "ocean_perch.yaml", assignments=[f"model.sampling_unit={unit}"])
    training, held = bind(experiment.model, load_table(experiment)).hold_out(0.2, experiment.seed)
    sampler = Sampler(chains=chains, warmup=30, draws=20, thin=5)
    fit = fit_quietly(training, sampler, experiment.seed, torch.device("cpu"))
    scores = compare(fit.score(held).tables["holdout"])
    assert scores["gain"] > 2 * scores["gain_se"]
