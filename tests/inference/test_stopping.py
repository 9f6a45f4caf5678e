"""Chains that choose their own length, on an autoregression whose posterior is known to be N(0, 1)."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

from torchbnp.inference.chains import Chains
from torchbnp.inference.diagnostics import diagnose
from torchbnp.inference.schedule import most_draws
from torchbnp.inference.settings import Sampler
from torchbnp.inference.stopping import SelfStoppingChains, Standing
from torchbnp.modelling.judging import SCALAR_AIM

CPU = torch.device("cpu")


@dataclass(frozen=True)
class Autoregression:
    """It notes the sweeps made, and the last in which it adapted."""

    persistence: float
    start: float = 5.0
    is_judged_early: bool = False

    def initial_state(self, chains, rng):
        zeros = torch.zeros(chains, dtype=torch.float64)
        return {"x": zeros + self.start, "sweep": zeros, "adapted": zeros}

    def sweep(self, state, rng):
        noise = torch.randn(len(state["x"]), generator=rng, dtype=torch.float64)
        x = self.persistence * state["x"] + (1 - self.persistence**2) ** 0.5 * noise
        return state | {"x": x, "sweep": state["sweep"] + 1}, {}

    def tune(self, state, acceptance, gain):
        return state | {"adapted": state["sweep"]}

    def record(self, state):
        return state

    def log_joint(self, state):
        return -0.5 * state["x"] ** 2


def judge(chains):
    found = diagnose(chains.posterior["x"])
    return Standing("x", float(found.rhat), float(min(found.ess, found.ess_tail)), SCALAR_AIM)


def start(persistence, seed=0, early=False, **sampler):
    return SelfStoppingChains(Autoregression(persistence, is_judged_early=early), Sampler(**sampler), seed, CPU, judge)


def finish(chains, iterations=np.inf):
    while not chains.finished and chains.iteration < iterations:
        chains.step()
    return chains


@pytest.mark.parametrize("count", [1, 4, 64])
def test_slower_chains_run_longer_in_bounded_memory(count):
    quick, slow = (finish(start(persistence, chains=count)) for persistence in (0.0, 0.97))
    assert (quick.stopped_by, slow.stopped_by) == ("converged", "converged")
    assert slow.sweeps > 3 * quick.sweeps
    assert judge(slow).met
    assert "aim 1.01" in slow.status
    assert len(slow.posterior["x"]) == count
    assert slow.draws == slow.posterior["x"].shape[1] <= most_draws(slow.sampler)


def test_the_kept_draws_are_the_last_seven_eighths_evenly_spaced():
    chains = finish(start(0.97))
    thin, kept = chains.length.thin, chains.posterior
    assert thin > 1
    assert kept["sweep"][0].tolist() == list(range(chains.sweeps // 8 + thin, chains.sweeps + 1, thin))
    assert 0 < kept["adapted"].max() < kept["sweep"].min()


@pytest.mark.parametrize("stop", [3, 100, 640, 1024, 1100])
def test_a_resumed_run_gives_the_same_draws(stop):
    whole, resumed = finish(start(0.95)), start(0.95)
    assert whole.iteration > stop
    resumed.restore(finish(start(0.95), stop).snapshot())
    torch.testing.assert_close(finish(resumed).posterior, whole.posterior, rtol=0, atol=0)


@pytest.mark.parametrize("stop", [100, 320, 450, 512, 1100])
def test_early_looks_resume_and_leave_a_longer_run_as_it_was(stop):
    whole, resumed = finish(start(0.95)), start(0.95, early=True)
    resumed.restore(finish(start(0.95, early=True), stop).snapshot())
    torch.testing.assert_close(finish(resumed).posterior, whole.posterior, rtol=0, atol=0)


def test_nearly_independent_draws_stop_at_an_early_look():
    chains = finish(start(0.1, early=True))
    assert chains.stopped_by == "converged" and chains.sweeps < 640
    assert chains.posterior["adapted"].max() < chains.posterior["sweep"].min()


def test_the_clock_only_ends_a_run():
    cut = finish(start(0.95, max_minutes=1e-9))
    assert (cut.stopped_by, cut.draws) == ("max_minutes", 8)
    again = start(0.95, max_minutes=1e-9)
    again.restore(cut.snapshot())
    assert again.finished
    again.renew_budget()
    assert not again.finished

    longer = start(0.95)
    longer.restore(cut.snapshot())
    torch.testing.assert_close(finish(longer).posterior, finish(start(0.95)).posterior, rtol=0, atol=0)


def test_given_draws_it_goes_on_as_it_was():
    chosen = finish(start(0.95))
    fixed = Chains(chosen.kernel, Sampler(draws=chosen.draws + 5), 0, CPU)
    fixed.restore(chosen.snapshot())
    kept = finish(fixed).posterior
    torch.testing.assert_close(kept["x"][:, :-5], chosen.posterior["x"], rtol=0, atol=0)
    assert (kept["sweep"].diff() == chosen.length.thin).all()


@pytest.mark.parametrize(("persistence", "early"), [(0.7, False), (0.3, True)])
def test_errors_at_the_stop_are_as_large_as_they_are_said_to_be(persistence, early):
    """Stopping at the first good look could flatter the Monte Carlo error, and narrow the interval."""
    errors, covered = [], []
    for seed in range(100):
        draws = finish(start(persistence, seed, early)).posterior["x"]
        errors.append(float(draws.mean() / diagnose(draws).mcse))
        covered.append(float(torch.special.ndtr(draws.quantile(draws.new_tensor([0.05, 0.95]))).diff()))
    assert 0.8 < np.std(errors) < 1.25
    assert np.mean(covered) == pytest.approx(0.9, abs=0.005)
