"""Runs that choose their own length, as users start, stop and extend them."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchbnp
from tests.runs import ROOT, run, summary_of
from torchbnp.experiment import stage
from torchbnp.experiment.config import load_experiment
from torchbnp.posterior.bands import Convergence

GALAXY = "data: {dataset: galaxy}\nmodel: {kind: mixture, columns: [velocity]}\nfigures: false\n"


@pytest.fixture
def experiment(tmp_path):
    path = tmp_path / "galaxy.yaml"
    path.write_text(GALAXY)
    return path


def test_it_stops_by_itself_and_then_extends(experiment, tmp_path, capsys):
    assert run(experiment, "--out", tmp_path / "run", "--set", "holdout.fraction=0.2") == 0
    summary, first = summary_of(tmp_path / "run"), torchbnp.load(tmp_path / "run").posterior
    assert "(aim 400)" in capsys.readouterr().err
    assert (summary["run"]["stopped_by"], summary["run"]["draws"]) == ("converged", first.sizes["draw"])
    tables = summary["convergence"]["tables"]
    assert tables["estimates"]["max_rhat"] <= 1.01
    assert tables["estimates"]["min_ess"] >= 400
    assert all(table["converged"] and table["min_ess"] >= 200 for table in tables.values())

    more = first.sizes["draw"] + 10
    assert run(tmp_path / "run" / "config.yaml", "--resume", "--set", f"sampler.draws={more}") == 0
    extended = torchbnp.load(tmp_path / "run").posterior
    assert (summary_of(tmp_path / "run")["run"]["stopped_by"], extended.sizes["draw"]) == ("fixed", more)
    xr.testing.assert_equal(extended.isel(draw=slice(-10)), first)


def test_out_of_time_or_killed_it_resumes_to_the_same_draws(experiment, tmp_path, monkeypatch):
    assert run(experiment, "--out", tmp_path / "whole") == 0
    assert run(experiment, "--out", tmp_path / "cut", "--set", "sampler.max_minutes=1e-9") == 0
    summary = summary_of(tmp_path / "cut")
    assert (summary["run"]["stopped_by"], summary["convergence"]["converged"]) == ("max_minutes", False)
    assert "used up its 1e-09 minutes" in summary["warnings"][0]
    assert "not converged" in (tmp_path / "cut" / "report.html").read_text()

    def kill(_bar, phase):
        if phase.iteration == 700:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(stage, "show_progress", kill)
        assert run(experiment, "--out", tmp_path / "cut", "--resume", "--set", "checkpoint_seconds=0.01") == 130
    assert run(experiment, "--out", tmp_path / "cut", "--resume") == 0
    xr.testing.assert_equal(*(torchbnp.load(tmp_path / name).posterior for name in ("cut", "whole")))


def test_any_length_fixes_the_run(experiment):
    sampler = load_experiment(experiment, assignments=["sampler.thin=2"]).to_settings()["sampler"]
    assert (sampler["warmup"], sampler["draws"], sampler["thin"]) == (200, 1000, 2)
    assert load_experiment(experiment, assignments=["sampler.chains=2"]).sampler.length is None


def test_python_says_when_time_runs_out():
    model = torchbnp.Mixture(columns=["velocity"])
    with pytest.warns(UserWarning, match="NOT CONVERGED.*used up its"):
        fit = model.fit(torchbnp.example_data("galaxy"), chains=3, max_minutes=1e-9, progress=False)
    assert dict(fit.posterior["clusters"].sizes) == {"chain": 3, "draw": 8}


def test_a_stored_run_keeps_its_lengths_when_its_file_gives_none(tmp_path):
    stored = ROOT / "tests" / "stored" / "format_1" / "dynamic_ordinal"
    copy = shutil.copytree(stored, tmp_path / "run")
    (tmp_path / "open.yaml").write_text("sampler: {warmup: null, thin: null, draws: 10}\nfigures: false\n")
    assert run(copy / "config.yaml", "--config", tmp_path / "open.yaml", "--resume") == 0
    assert summary_of(copy)["run"]["thin"] == summary_of(stored)["run"]["thin"]
    xr.testing.assert_allclose(torchbnp.load(copy).posterior.isel(draw=slice(8)), torchbnp.load(stored).posterior)


def test_the_verdict_names_the_tables_and_counts_the_tails():
    good = pd.DataFrame({"value": [1], "mean": 0.0, "sd": 1.0, "rhat": 1.0, "ess": 500.0, "ess_tail": 500.0})
    verdict = Convergence.of({"estimates": good, "density": good.assign(ess_tail=40.0)})
    assert not verdict.converged
    assert "Do not report these tables: density. These have converged: estimates." in verdict.warning()
    constant = good.assign(sd=0.0, rhat=np.nan, ess=np.nan, ess_tail=np.nan)
    assert Convergence.of({"estimates": constant, "density": good}).converged


def test_only_the_papers_tables_fix_a_length():
    fixed = [
        path.stem for path in sorted((ROOT / "experiments").glob("*.yaml")) if load_experiment(path).sampler.length
    ]
    assert fixed == ["galaxy", "galaxy_concentration", "galaxy_pitman_yor"]


def test_a_moved_file_resumes_and_a_killed_extension_leaves_no_summary(tmp_path, monkeypatch):
    short = ["--config", ROOT / "configs" / "quick.yaml", "--set", "figures=false", "--set", "holdout=null"]
    assert run(ROOT / "experiments" / "lakes.yaml", *short, "--out", tmp_path / "run") == 0
    moved = shutil.copy(ROOT / "experiments" / "lakes_simulated.csv", tmp_path / "moved.csv")
    extend = [tmp_path / "run" / "config.yaml", "--resume", "--data", moved, "--set", "sampler.draws=70"]

    def kill(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(stage, "show_progress", kill)
        assert run(*extend) == 130
    assert not (tmp_path / "run" / "summary.json").exists()
    assert run(*extend) == 0
    assert summary_of(tmp_path / "run")["data"]["simulated"]
