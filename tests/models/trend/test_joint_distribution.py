"""The whole sweep, on a series with gaps."""

from dataclasses import replace

import pandas as pd
import pytest
import torch

import torchbnp
from tests.geweke import assert_no_host_read, discrepancies, mix_statistics, spread_out
from torchbnp.components.stationary import StationaryLaw
from torchbnp.data.table import Table
from torchbnp.models.trend import kernel as kernel_module

SERIES = pd.DataFrame({"t": [1, 2, 5, 6, 7, 9], "y": [0.3, 1.1, -0.2, 0.8, 2.0, 1.4]})
SMOOTH = {"scale": 0.7, "smoothness": {"a": 2, "b": 4}}


def tiny():
    model = torchbnp.TrendModel(time="t", response="y", increments=SMOOTH, stationary=SMOOTH, truncation=3)
    return model._bind(Table(SERIES)).kernel(torch.device("cpu"))


def statistics(kernel, state):
    steps = state.trend.diff()
    named = {"trend": state.trend, "steps": steps, "noise": state.noise, "log joint": kernel.log_joint(state)}
    sharpness = state.stationary.whitening[:, 0, 0].log()  # without it, the scale's heavy tails hide all else
    named["transitions"] = kernel.stationary.log_transitions(state.stationary, state.noise)[1] - sharpness
    named["standard densities"] = state.stationary.log_densities(state.noise[:, None]) - sharpness
    named |= mix_statistics("increments", state.increments, steps[:, None])
    return spread_out(named | mix_statistics("stationary", state.stationary, state.noise[:, None]))


def moved(kernel, state, name, rng):
    if name == "sweep":
        return kernel.sweep(state, rng)[0]
    noise, step = state.stationary, 1 / state.stationary.whitening[:, 0, 0]
    path = kernel._path(noise, state.trend, state.noise)
    increments, labels = state.increments.draw_labels(state.trend.diff()[:, None], rng)
    for _ in range(5):
        if name in kernel_module.WHOLE_MOVES:
            path, increments, _ = kernel.move_whole(noise, increments, labels, path, name, 2 * step.clamp(max=1), rng)
        elif name == "rescale":
            path, increments = kernel.rescale(noise, increments, path, rng)
        elif name == "relabel":
            path, increments, labels = kernel.relabel(noise, increments, labels, path, rng)
        elif name == "redraw":
            path, _ = kernel.redraw(noise, increments, labels, path, 3, step, rng)
        else:
            path = (
                kernel.reverse(noise, path, 3, rng)
                if name == "reverse"
                else kernel.fill_gaps(noise, path, step, rng)[0]
            )
    return replace(state, trend=path.trend, noise=path.noise, increments=increments)


def run(move="sweep", chains=3000, rounds=12):
    rng, kernel = torch.Generator().manual_seed(0), tiny()
    state = kernel.sample_prior(chains, rng)
    for _ in range(rounds):
        state = replace(state, noise=kernel.stationary.simulate(state.stationary, 9, rng))
        state = moved(replace(kernel, response=kernel.observed * (state.trend + state.noise)), state, move, rng)
    return discrepancies(statistics(kernel, state), statistics(kernel, kernel.sample_prior(3 * chains, rng)))


@pytest.fixture(autouse=True)
def windows_within_the_series(monkeypatch):
    monkeypatch.setattr(kernel_module, "REDRAWN_SPANS", (3, 12))
    monkeypatch.setattr(kernel_module, "TUNED", (*kernel_module.TUNED, "span_3"))


@pytest.mark.parametrize(
    "move", ["sweep", "reverse", "redraw", "gaps", "rescale", "relabel", *kernel_module.WHOLE_MOVES]
)
def test_the_sweep_and_each_move(move):
    assert run(move) == {}


def without_the_denominator(right):
    def planted(law, mix, values):
        first, terms = right(law, mix, values)
        return first, terms + mix.log_densities(values[:, None, :-1])

    return planted


@pytest.mark.parametrize(
    ("owner", "name", "plant", "move"),
    [
        (StationaryLaw, "log_transitions", without_the_denominator, "gaps"),
        (torch, "poisson", lambda right: lambda rate, rng: right(0 * rate, rng), "sweep"),
    ],
)
def test_a_planted_error_fails(monkeypatch, owner, name, plant, move):
    monkeypatch.setattr(owner, name, plant(getattr(owner, name)))
    assert run(move)


def test_a_sweep_makes_no_host_read(rng):
    assert_no_host_read(tiny(), rng)


def test_growing_the_stationary_mixture_gives_the_prior_of_the_longer_one(rng):
    law = tiny().stationary
    exact = replace(law, weights=replace(law.weights, level=4)).sample_prior(8000, rng)
    grown = law.extend(law.sample_prior(4000, rng), rng)
    assert discrepancies(spread_out(law.record(grown)), spread_out(law.record(exact))) == {}
