"""The shipped mixture experiments. The galaxy values are from a long run of an independent, untruncated sampler."""

import numpy as np
import pytest
import xarray as xr

import torchbnp
from benchmarks.griffin import integrated_squared_error, reference_density
from tests.runs import ROOT, board_of, run, summary_of, table_of
from torchbnp.base.errors import Interrupted
from torchbnp.inference.chains import Chains
from torchbnp.inference.particles import Particles

EXPERIMENTS = ROOT / "experiments"
SHORT = (
    "--set",
    "sampler={chains: 20, warmup: 10, draws: 10, thin: 3, adaptive: true}",
    "--set",
    "model.truncation=4",
    "--set",
    "figures=false",
)


def estimates(name, folder, *options):
    assert run(EXPERIMENTS / f"{name}.yaml", "--out", folder, *options) == 0
    summary = summary_of(folder)
    assert summary["warnings"] == []
    return {name: estimate["mean"] for name, estimate in summary["estimates"].items()}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [(), ("--set", "sampler.adaptive=false", "--set", "model.truncation=20")], ids=["smc", "mcmc"]
)
def test_galaxy(tmp_path, options):
    assert estimates("galaxy", tmp_path, *options)["clusters"] == pytest.approx(4.446, abs=0.1)
    density = table_of(tmp_path, "density")
    assert integrated_squared_error(np.interp(reference_density()["x"], density["value"], density["mean"])) <= 1.1e-4


@pytest.mark.slow
def test_galaxy_concentration(tmp_path):
    assert estimates("galaxy_concentration", tmp_path)["concentration"] == pytest.approx(0.85, abs=0.04)


@pytest.mark.slow
def test_galaxy_pitman_yor(tmp_path):
    found = estimates("galaxy_pitman_yor", tmp_path)
    assert found["discount"] == pytest.approx(0.192, abs=0.012)
    assert found["concentration"] == pytest.approx(0.585, abs=0.035)


def test_lakes(tmp_path):
    short = ("--set", "sampler={chains: 4, warmup: 30, draws: 20, thin: 2}", "--set", "holdout.effort=1")
    assert run(EXPERIMENTS / "lakes.yaml", "--out", tmp_path, *short) == 0
    summary = summary_of(tmp_path)
    assert summary["data"]["simulated"]
    assert summary["metrics"]["holdout_log_score"] == pytest.approx(summary["metrics"]["lpml"] / 400, abs=0.5)
    assert (table_of(tmp_path, "partition")["vi"].value_counts() > 40).sum() == 3


def stopped(monkeypatch, owner, is_due, *arguments):
    right = owner.step

    def step(phase):
        if is_due(phase):
            raise Interrupted(15)
        return right(phase)

    with monkeypatch.context() as patch:
        patch.setattr(owner, "step", step)
        patch.setattr("torchbnp.experiment.stage.CHECKPOINT_SHARE", 1e9)
        return run(*arguments) == 143


def test_a_run_resumes_after_its_start_was_lengthened(tmp_path, monkeypatch):
    galaxy, whole, broken = EXPERIMENTS / "galaxy_concentration.yaml", tmp_path / "whole", tmp_path / "broken"
    assert run(galaxy, "--out", whole, *SHORT) == 0
    start = summary_of(whole)["metrics"]["starting_level"]
    assert start > 4
    first = galaxy, "--out", broken, *SHORT, "--set", "checkpoint_seconds=1e-9"
    assert stopped(monkeypatch, Chains, lambda chains: (chains.kernel.level, chains.iteration) == (start, 13), *first)
    assert stopped(monkeypatch, Particles, lambda each: each.level == start + 2, broken / "config.yaml", "--resume")
    assert run(broken / "config.yaml", "--resume") == 0
    for group in ("posterior", "sample_stats"):
        xr.testing.assert_identical(*(getattr(torchbnp.load(folder), group) for folder in (broken, whole)))


def test_adaptive_runs_resume_and_extend(tmp_path, monkeypatch):
    galaxy, whole, broken = EXPERIMENTS / "galaxy_concentration.yaml", tmp_path / "whole", tmp_path / "broken"
    options = *SHORT, "--set", "model.truncation=14"  # a start that needs no lengthening
    assert run(galaxy, "--out", whole, *options) == 0
    assert run(galaxy, "--out", broken, *options, "--set", "sampler.draws=8", "--set", "checkpoint_seconds=1e-9") == 0
    longer = broken / "config.yaml", "--resume", "--set", "sampler.draws=10"
    assert stopped(monkeypatch, Particles, lambda particles: particles.level == 17, *longer)
    assert run(broken / "config.yaml", "--resume") == 0

    for group in ("posterior", "sample_stats"):
        xr.testing.assert_identical(*(getattr(torchbnp.load(folder), group) for folder in (broken, whole)))
    history = table_of(whole, "adaptation")
    for name in ("level", "ess", "log_evidence_ratio"):
        events = board_of(broken).Scalars(f"adaptation/{name}")
        assert [event.step for event in events] == list(range(21, 21 + len(history)))
        assert [event.value for event in events] == pytest.approx(history[name].tolist(), rel=1e-5)
