"""The passes that label only a sample of each large component's rows."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchbnp
from tests.geweke import assert_no_host_read, discrepancies_of, plant, spread_out
from torchbnp.modelling.model import problem_of
from torchbnp.models.mixture import passes
from torchbnp.models.mixture.ops.light import reference as light
from torchbnp.ops.rows.allocation.reference import tally
from torchbnp.ops.runtime.dispatch import use_kernels

ROWS = pd.DataFrame({"x": np.linspace(-2, 3, 12) ** 3, "y": np.cos(np.arange(12)), "grade": np.arange(12) % 3})
MODELS = {
    "independent": {"columns": {"x": "continuous", "grade": "ordinal"}},
    "conjugate": {"columns": ["x", "y"], "component": {"base": "conjugate"}, "truncation_method": "stick_breaking"},
}


def tiny(name):
    kernel = problem_of(torchbnp.Mixture(truncation=4, **MODELS[name]), ROWS).kernel()
    return passes.ManyRowsKernel(**vars(kernel))


def use(monkeypatch, count, room):
    """Components cross between small and large, and with room for 8 rows some chains exceed it."""
    monkeypatch.setattr(passes.ManyRowsKernel, "light_passes", count)
    monkeypatch.setattr(passes.ManyRowsKernel, "picking", lambda *_: light.Picking(0.25, 0.2, room))


@pytest.fixture
def light_alone(monkeypatch):
    """A full pass would hide their errors."""
    monkeypatch.setattr(passes.FusedKernel, "_make_passes", lambda _self, _passes, start, *_: start)
    monkeypatch.setattr(passes.ManyRowsKernel, "_needs_metropolis", False)
    use(monkeypatch, 4, room=8)


def statistics(kernel, state):
    own_weight = state.weights.log_weights.gather(1, state.members.labels)
    named = {"counts": state.members.counts, "own weight": own_weight.mean(1), "log joint": kernel.log_joint(state)}
    return spread_out(kernel.record(state) | named)


@pytest.mark.usefixtures("light_alone")
@pytest.mark.parametrize("name", MODELS)
def test_they_keep_the_joint_distribution(name, bodies):
    assert discrepancies_of(tiny(name), statistics, chains=3000, rounds=8) == {}


@pytest.mark.usefixtures("light_alone", "references")
@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("log_masses + chance.log()", "log_masses"),
        ("is_small.gather(1, labels) | ", ""),
        ("[PICKS], chance", "[PICKS], chance / 2"),
    ],
)
def test_a_planted_error_fails(monkeypatch, right, wrong):
    plant(monkeypatch, light, "draw_picked_labels", right, wrong)
    assert discrepancies_of(tiny("independent"), statistics, chains=3000, rounds=8)


@pytest.mark.parametrize("name", MODELS)
def test_the_sums_follow_the_rows_that_move(name, bodies, rng, monkeypatch):
    """From a real start, whose latent values have ties."""
    use(monkeypatch, 200, room=8)
    monkeypatch.setattr(passes.ManyRowsKernel, "_needs_metropolis", False)
    kernel = tiny(name)
    start = kernel.initial_state(20, rng)
    state, _ = kernel.sweep(start, rng)
    members = state.members
    with use_kernels("reference"):
        counted = tally(members.values, kernel.family.rows, members.labels, state.atoms["means"][:, None])
    assert (members.labels != start.members.labels).any()
    torch.testing.assert_close(members.counts, counted.counts[:, 0], rtol=0, atol=0)
    torch.testing.assert_close(members.statistics["totals"], counted.totals[:, 0], rtol=0, atol=1e-9)
    torch.testing.assert_close(members.statistics["scatter"], counted.scatter, rtol=1e-9, atol=1e-9)


def test_the_whole_sweep_keeps_the_joint_distribution(monkeypatch):
    use(monkeypatch, 2, room=8)
    monkeypatch.setattr(passes.ManyRowsKernel, "passes", lambda *_: 1)
    assert discrepancies_of(tiny("independent"), statistics, chains=3000, rounds=8) == {}


def test_a_sweep_makes_no_host_read(rng):
    assert_no_host_read(tiny("independent"), rng)
