"""The two fish analyses against the simulator's truth and a parametric rival."""

import numpy as np
import pytest
import torch

from benchmarks.coverage import coverage
from benchmarks.ordered_probit import compare
from tests.external import needs
from tests.runs import ROOT, run, summary_of, table_of
from torchbnp.experiment.config import load_experiment
from torchbnp.experiment.sources import load_table
from torchbnp.inference.settings import Sampler

pytestmark = pytest.mark.slow


@pytest.mark.slow
def test_rockfish_converges_near_the_truth(tmp_path):
    assert run(ROOT / "experiments" / "rockfish.yaml", "--out", tmp_path, "--set", "holdout=null") == 0
    summary = summary_of(tmp_path)
    assert summary["data"]["simulated"]
    assert summary["convergence"]["converged"]
    assert summary["convergence"]["median_rhat"] <= 1.01
    assert summary["warnings"] == []

    half_mature = table_of(tmp_path, "thresholds").query("covariate == 'length' and probability == 0.5 and time < 2003")
    assert (half_mature["mean"] - half_mature["truth"]).abs().mean() < 15
    assert half_mature["simulated"].all()
    assert "These data are simulated" in (tmp_path / "report.html").read_text()


def test_bands_cover_the_truth_at_about_their_rate():
    """One survey's values are strongly dependent, and its coverage varies by several points, so this takes four."""
    shares = [coverage(seed, Sampler(chains=2, warmup=60, draws=200, thin=1))["band_coverage"] for seed in range(1, 5)]
    assert 0.8 <= np.mean(shares) <= 0.97


@needs("pop.age.rda")
def test_perch_beats_an_ordered_probit_on_held_out_fish():
    experiment = load_experiment(ROOT / "experiments" / "ocean_perch.yaml")
    training, score = experiment.model._bind(load_table(experiment)).hold_out(0.2, experiment.seed)
    fit = training.run(Sampler(chains=2, warmup=150, draws=100, thin=1), experiment.seed, torch.device("cpu"))
    scores = compare(score(fit).tables["holdout"])
    assert scores["gain"] > 2 * scores["gain_se"]
