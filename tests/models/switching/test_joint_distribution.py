"""The whole sweep of M2 and M3, with gaps, missing values and a rounded column."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchbnp
from tests.geweke import assert_no_host_read, discrepancies, discrepancies_of, spread_out
from torchbnp.data.reading.table import Table
from torchbnp.modelling.problem import bind
from torchbnp.models.switching import kernel as kernel_module
from torchbnp.models.switching.external import ExternalPrior
from torchbnp.models.switching.kernel import Regimes, SwitchingKernel
from torchbnp.models.switching.ops.offers import reference as offers

M2 = {}
M3 = {"external": ["u", "v"], "priors": {"transitions": [[2, 1, 0], [1, 2, 1], [0.5, 0.5, 1]]}, "regimes": 3}
COMMON = {"external": ["u", "v"], "priors": {"external_covariance": "common"}}


def tiny(passes=2, **settings):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 4)), columns=list("xyuv"))
    frame = frame.assign(t=[1, 2, 3, 5, 6, 7, 8, 9]).mask(np.eye(8, 5, dtype=bool) & (np.arange(5) < 4))
    regimes = {"a": {"mean": {"x": 0.5}, "covariance": [[1, 0.6], [0.6, 0.8]]}, "b": {}}
    defaults = {"covariates": {"x": {"type": "continuous", "resolution": 1}}, "regimes": regimes, "truncation": 3}
    model = torchbnp.MarkovSwitchingRegression(time="t", response="y", **defaults | settings)
    return replace(bind(model, Table(frame)).kernel(), passes=passes)


def statistics(kernel, state):
    record, own = kernel.record(state), state.members["own"]
    chain = torch.arange(len(own.labels))[:, None]
    named = {name: values for name, values in record.items() if name not in ("means", "covariances")}
    named |= {
        "log joint": kernel.log_joint(state),
        "moves": state.path.diff().abs().sum(1),
        "own weight": record["log_weights"].flatten(1)[chain, own.labels[:, :2]],
    }
    for name, members in state.members.items():
        atoms = {key: values[chain, members.labels] for key, values in state.atoms[name].items()}
        residuals = (atoms["whitening"] @ (members.values.mT - atoms["means"])[..., None])[..., 0]
        named |= {f"{name} residuals": residuals, f"{name} values": members.values[..., -1]}
    return spread_out(named)


def run(settings, chains=3000, rounds=12):
    return discrepancies_of(tiny(**settings), statistics, chains, rounds)


@pytest.mark.parametrize("settings", [M2, M3, COMMON | {"weights": "pitman_yor"}], ids=["M2", "M3", "common"])
def test_the_sweep(settings, bodies):
    assert run(settings) == {}


def test_swapping_names(rng):
    """The likelihood does not feel the names, so the move must keep the prior."""
    regimes = {"a": {"mean": {"y": 0.4, "u": 0.5}}, "b": {"mean": {"y": -0.3, "u": -0.2}}, "c": {}}
    kernel = tiny(external=["u"], regimes=regimes, priors={"transitions": [[3, 1, 1], [1, 2, 2], [0.5, 1, 2]]})
    start, exact = kernel.sample_prior(6000, rng), kernel.sample_prior(18_000, rng)
    moved = Regimes(start.weights, start.base, start.log_transitions, start.atoms)
    for _ in range(10):
        moved = kernel_module.renamed(moved, kernel.swap_names(moved, rng))
    assert (moved.log_transitions != start.log_transitions).any((1, 2)).double().mean() > 0.2
    found, expected = (spread_out(kernel.record(each)) for each in (replace(start, **moved._asdict()), exact))
    assert discrepancies(found, expected) == {}


def with_another_base(name):
    def plant(right):
        return lambda *given: right(*given[:-1], given[-1]._replace(**{name: 2 * getattr(given[-1], name)}))

    return plant


def with_another_rate(right):
    return lambda *arguments: right(*arguments[:-1], arguments[-1]._replace(concentration=(1.0, 1.5)))


@pytest.mark.parametrize(
    ("owner", "name", "plant", "settings"),
    [
        (kernel_module, "static_passes", with_another_rate, M2),
        (kernel_module, "static_passes", with_another_base("spread_df"), M2),
        (kernel_module, "static_passes", with_another_base("centre_precision"), M2),
        (ExternalPrior, "update", lambda right: lambda s, m, rng: right(s, replace(m, counts=1.3 * m.counts), rng), M3),
    ],
)
def test_a_planted_error_fails(monkeypatch, owner, name, plant, settings):
    monkeypatch.setattr(owner, name, plant(getattr(owner, name)))
    assert run(settings, 1500, 6)


def test_a_planted_error_in_the_missing_values_fails(monkeypatch, references):
    right = offers.inverse_factor
    monkeypatch.setattr(offers, "inverse_factor", lambda factor: 1.5 * right(factor))
    assert run(M2, 1500, 6)


def test_a_planted_error_in_the_transitions_fails(monkeypatch, references):
    right = SwitchingKernel._moves
    monkeypatch.setattr(SwitchingKernel, "_moves", lambda *arguments: right(*arguments) + 1)
    assert run(M2, 1500, 6)


def test_a_sweep_makes_no_host_read(rng):
    assert_no_host_read(tiny(**M3), rng)
