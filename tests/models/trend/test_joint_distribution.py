"""The whole sweep, on a series with gaps."""

from dataclasses import replace

import pandas as pd
import pytest
import torch
from pyro.distributions import Normal

import torchbnp
from tests.geweke import assert_no_host_read, discrepancies, discrepancies_of, mix_statistics, spread_out
from torchbnp.data.reading.table import Table
from torchbnp.distributions import draws
from torchbnp.modelling.problem import bind
from torchbnp.models.trend import kernel as kernel_module
from torchbnp.zero_mean.stationary import StationaryLaw

SERIES = pd.DataFrame({"t": [1, 2, 5, 6, 7, 9], "y": [0.3, 1.1, -0.2, 0.8, 2.0, 1.4]})
SMOOTH = {"scale": 0.7, "smoothness": {"a": 2, "b": 4}}


def tiny():
    model = torchbnp.TrendModel(time="t", response="y", increments=SMOOTH, stationary=SMOOTH, truncation=3)
    return bind(model, Table(SERIES)).kernel()


def statistics(kernel, state):
    steps = state.trend.diff()
    named = {"trend": state.trend, "steps": steps, "noise": state.noise, "log joint": kernel.log_joint(state)}
    sharpness = state.stationary.whitening[:, 0, 0].log()  # without it, the scale's heavy tails hide all else
    named["transitions"] = kernel.stationary.log_transitions(state.stationary, state.noise)[1] - sharpness
    named["standard densities"] = state.stationary.log_densities(state.noise[:, None]) - sharpness
    named |= mix_statistics("increments", state.increments, steps[:, None])
    return spread_out(named | mix_statistics("stationary", state.stationary, state.noise[:, None]))


def moved(kernel, state, rng, name):
    if name == "sweep":
        return kernel.sweep(state, rng)[0]
    noise, step = state.stationary, 1 / state.stationary.whitening[:, 0, 0]
    path = kernel._path(noise, state.trend, state.noise)
    increments, labels = state.increments.draw_labels(state.trend.diff()[:, None], rng)
    for _ in range(5):
        if name in kernel_module.WHOLE_MOVES:
            path, increments, _ = kernel.move_whole(noise, increments, labels, path, name, 2 * step.clamp(max=1), rng)
        elif name == "lift":
            path = kernel.lift(noise, increments, path, 3, rng)
        elif name == "rescale":
            path, increments = kernel.rescale(noise, increments, path, rng)
        elif name == "relabel":
            path, increments, labels = kernel.relabel(noise, increments, labels, path, rng)
        elif name == "renew increments":
            path, increments, labels = kernel.renew_increments(noise, increments, labels, path, rng)
        elif name == "renew stationary":
            noise, path = kernel.renew_stationary(noise, path, rng)
        elif name == "redraw":
            path, _ = kernel.redraw(noise, increments, labels, path, 3, step, rng)
        else:
            path = (
                kernel.reverse(noise, path, 3, rng)
                if name == "reverse"
                else kernel.fill_gaps(noise, path, step, rng)[0]
            )
    return replace(state, trend=path.trend, noise=path.noise, increments=increments, stationary=noise)


def run(move="sweep", chains=3000, rounds=12):
    return discrepancies_of(tiny(), statistics, chains, rounds, lambda *given: moved(*given, move))


@pytest.fixture(autouse=True)
def windows_within_the_series(monkeypatch):
    monkeypatch.setattr(kernel_module, "REDRAWN_SPANS", (3, 12))
    monkeypatch.setattr(kernel_module, "TUNED", (*kernel_module.TUNED, "span_3"))


@pytest.mark.parametrize(
    "move",
    [
        "reverse",
        "lift",
        "redraw",
        "gaps",
        "rescale",
        "relabel",
        "renew increments",
        "renew stationary",
        *kernel_module.WHOLE_MOVES,
    ],
)
def test_each_move(move):
    assert run(move) == {}


def test_the_sweep(kernels):
    assert run() == {}


def log_joint_with_labels(kernel, noise, path, increments, labels):
    means, spread = increments.means[..., 0].gather(1, labels), (increments.hyper["within"][:, None] / 2).exp()
    first, later = kernel.stationary.log_transitions(noise, path.noise)
    start = Normal(0, kernel.start_sd).log_prob(path.trend[:, 0] + noise.mean[:, 0])
    steps = Normal(means, spread).log_prob(path.trend.diff())
    return kernel.increments.log_prior(increments) + first + start + (later + steps).sum(1)


@pytest.mark.parametrize("move", ["rescale", "relabel", *kernel_module.WHOLE_MOVES])
def test_each_moves_ratio_is_that_of_the_joint_density(monkeypatch, rng, move):
    """Small terms hide in Monte Carlo error. The labels' prior is left out, since it is their proposal."""
    ratios, kernel = [], tiny()
    monkeypatch.setattr(kernel_module, "accepts", lambda ratio, _: ratios.append(ratio) or ratio.isfinite())
    state = kernel.sample_prior(50, rng)
    kernel, noise = replace(kernel, response=kernel.observed * (state.trend + state.noise)), state.stationary
    path = kernel._path(noise, state.trend, state.noise)
    increments, labels = state.increments.draw_labels(state.trend.diff()[:, None], rng)
    if move == "relabel":
        new = kernel.relabel(noise, increments, labels, path, rng)
    elif move == "rescale":
        new = *kernel.rescale(noise, increments, path, rng), labels
    else:
        new = *kernel.move_whole(noise, increments, labels, path, move, torch.ones(50, 1), rng)[:2], labels
    stretched = labels.shape[1] + (move == "rescale") * (increments.means.shape[1] - 1)
    log_jacobian = stretched * (new[1].hyper["within"] - increments.hyper["within"]) / 2
    gain = log_joint_with_labels(kernel, noise, *new) - log_joint_with_labels(kernel, noise, path, increments, labels)
    torch.testing.assert_close(ratios[0], gain + log_jacobian, rtol=1e-5, atol=1e-5)


def test_renewed_increments_keep_the_fitted_line_and_weigh_its_slope(monkeypatch, rng):
    ratios, kernel = [], tiny()
    monkeypatch.setattr(kernel_module, "accepts", lambda ratio, _: ratios.append(ratio) or ratio.isfinite())
    state = kernel.sample_prior(50, rng)
    kernel = replace(kernel, response=kernel.observed * (state.trend + state.noise))
    path = kernel._path(state.stationary, state.trend, state.noise)
    old = path, *state.increments.draw_labels(state.trend.diff()[:, None], rng)
    new = kernel.renew_increments(state.stationary, *old[1:], path, rng)

    def log_density(path, increments, labels):
        """Of the data, and of the slope that the means give the trend."""
        members = torch.nn.functional.one_hot(labels, 3).double()
        shares = torch.stack([kernel_module._about_line(each)[1][:, 0] for each in members.unbind(2)], 1)
        spread = shares.norm(dim=1) * (increments.hyper["between"] / 2).exp()
        return path.terms.sum(1) + Normal(0, spread).log_prob((shares * increments.means[..., 0]).sum(1))

    torch.testing.assert_close(ratios[0], log_density(*new) - log_density(*old), rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(*(kernel_module._about_line(each[0].trend.diff())[1] for each in (old, new)))


@pytest.mark.parametrize("sd", [0.1, 3])
def test_the_stationary_update(rng, sd):
    """The rest of the model pulls on the mean as an observation of it would, hard or hardly at all."""
    law = tiny().stationary

    def observe(mix):
        return law.simulate(mix, 5, rng), mix.mean + sd * draws.normal(mix.mean, rng)

    def summary(mix, values, seen):
        standard = mix.means[..., 0] / (mix.hyper["between"][:, None] / 2).exp()
        return spread_out(mix_statistics("", mix, values[:, None]) | {"gap": mix.mean - seen, "standard": standard})

    mix, exact = law.sample_prior(6000, rng), law.sample_prior(18_000, rng)
    for _ in range(25):
        values, seen = observe(mix)
        mix = law.update_process(mix, values, lambda mean, seen=seen: -((mean - seen) / sd).square() / 2, rng)
    assert discrepancies(summary(mix, values, seen), summary(exact, *observe(exact))) == {}


def without_the_denominator(right):
    def planted(law, mix, values):
        first, terms = right(law, mix, values)
        return first, terms + mix.log_densities(values[:, None, :-1])

    return planted


@pytest.mark.parametrize(
    ("owner", "name", "plant", "move"),
    [
        (StationaryLaw, "log_transitions", without_the_denominator, "gaps"),
        (draws, "poisson", lambda right: lambda rate, rng: right(0 * rate, rng), "sweep"),
    ],
)
def test_a_planted_error_fails(monkeypatch, owner, name, plant, move, references):
    monkeypatch.setattr(owner, name, plant(getattr(owner, name)))
    assert run(move)


def test_a_sweep_makes_no_host_read(rng):
    assert_no_host_read(tiny(), rng)


def test_growing_the_stationary_mixture_gives_the_prior_of_the_longer_one(rng):
    law = tiny().stationary
    exact = replace(law, weights=replace(law.weights, level=4)).sample_prior(8000, rng)
    grown = law.extend(law.sample_prior(4000, rng), rng)
    assert discrepancies(spread_out(law.record(grown)), spread_out(law.record(exact))) == {}
