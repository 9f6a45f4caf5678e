"""Hundreds of short chains, judged by nested R-hat."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import torch

import torchbnp
from torchbnp.inference.diagnostics import diagnose, nested
from torchbnp.inference.settings import Sampler
from torchbnp.inference.stopping import SelfStoppingChains, Standing
from torchbnp.modelling.judging import SCALAR_AIM


@dataclass(frozen=True)
class Wells:
    """An autoregression with N(0, 1) about a centre, which is 0 until chance sets it to ±`apart` for good."""

    persistence: float
    apart: float = 0.0
    falls_at: int = 1

    def initial_state(self, chains, rng):
        zeros = torch.zeros(chains, dtype=torch.float64)
        return {"x": 4 + torch.randn(chains, generator=rng, dtype=torch.float64), "centre": zeros, "sweep": zeros}

    def sweep(self, state, rng):
        noise, side = torch.randn(2, len(state["x"]), generator=rng, dtype=torch.float64)
        centre = torch.where(state["sweep"] == self.falls_at, self.apart * side.sign(), state["centre"])
        x = self.persistence * state["x"] + (1 - self.persistence**2) ** 0.5 * noise
        return {"x": x, "centre": centre, "sweep": state["sweep"] + 1}, {}

    def record(self, state):
        return {"x": state["x"] + state["centre"], "sweep": state["sweep"]}

    def log_joint(self, state):
        return -0.5 * state["x"] ** 2


def found_in(chains):
    with nested(chains.superchains):
        return diagnose(chains.posterior["x"])


def judge(chains):
    found = found_in(chains)
    return Standing("x", float(found.rhat), float(min(found.ess, found.ess_tail)), SCALAR_AIM)


def sampled(kernel, seed=0, sweeps=np.inf, chains=256, earlier=None):
    run = SelfStoppingChains(kernel, Sampler(chains=chains), seed, torch.device("cpu"), judge)
    if earlier:
        run.restore(earlier.snapshot())
    while not run.finished and run.sweeps < sweeps:
        run.step()
    return run


def test_many_chains_stop_far_sooner_and_keep_few_draws():
    few, many = (sampled(Wells(0.97), chains=chains) for chains in (4, 256))
    assert (few.superchains, many.superchains) == (0, 8)
    assert many.sweeps < few.sweeps / 5
    assert many.posterior["x"].shape in [(256, 8), (256, 10), (256, 12)]


@pytest.mark.parametrize("sweeps", [96, 144, 156, 192, 240, 288, 384])
def test_the_kept_draws_are_the_latest_evenly_spaced(sweeps):
    run = sampled(Wells(0.999), sweeps=sweeps)
    for each in (run, sampled(Wells(0.999), sweeps=sweeps, earlier=run)):
        each.copy_out()
        thin = each.length.thin
        assert each.posterior["sweep"].eq(torch.arange(sweeps - thin * (each.draws - 1), sweeps + 1, thin)).all()


@pytest.mark.parametrize("persistence", [0.5, 0.93])
def test_their_bands_and_errors_keep_their_coverage(persistence):
    """From a start four standard deviations out."""
    runs = [sampled(Wells(persistence), seed) for seed in range(100)]
    ends = torch.stack([run.posterior["x"].quantile(torch.tensor([0.05, 0.95]).double()) for run in runs])
    assert torch.special.ndtr(ends).diff().mean() == pytest.approx(0.9, abs=0.005)
    errors = torch.stack([run.posterior["x"].mean() / found_in(run).mcse for run in runs])
    assert (errors.abs() < 1.96).double().mean() >= 0.88


@pytest.mark.parametrize("chains", [256, 1024])
@pytest.mark.parametrize("falls_at", [1, 35], ids=["before branching", "after branching"])
def test_two_modes_that_no_chain_crosses_are_refused(chains, falls_at):
    assert sampled(Wells(0.5, apart=4, falls_at=falls_at), sweeps=1500, chains=chains).stopped_by is None


@pytest.mark.parametrize("stop", [6, 30, 100, 150, 200])
def test_a_resumed_run_gives_the_same_draws(stop):
    whole = sampled(Wells(0.98))
    assert whole.sweeps > stop
    assert sampled(Wells(0.98), earlier=sampled(Wells(0.98), sweeps=stop)).posterior["x"].equal(whole.posterior["x"])


def test_a_run_that_began_without_superchains_goes_on_without(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("torchbnp.inference.stopping.is_nested", lambda _: False)
        begun, whole = sampled(Wells(0.9), sweeps=100), sampled(Wells(0.9))
    resumed = sampled(Wells(0.9), earlier=begun)
    assert resumed.superchains == 0
    assert resumed.posterior["x"].equal(whole.posterior["x"])


def test_a_fit_keeps_its_chains_and_its_nested_verdict(tmp_path):
    frame = pd.DataFrame({"x": np.random.default_rng(0).normal(size=30) + np.repeat([0, 5], 15)})
    fit = torchbnp.Mixture(truncation=12).fit(frame, chains=128, progress=False)
    fit.save(tmp_path / "fit.nc")
    loaded = torchbnp.load(tmp_path / "fit.nc")
    assert (fit.posterior.sizes["chain"], fit.run["superchains"], loaded.superchains) == (128, 8, 8)
    assert loaded.summary().converged
    assert loaded.estimates()["rhat"].max() <= SCALAR_AIM.rhat < diagnose(loaded.scalars()["clusters"]).rhat
    assert "nested R-hat of 8 superchains" in fit.report(tmp_path / "report.html").read_text()
    assert loaded.extend(2, progress=False).superchains == 8
