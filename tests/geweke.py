"""Helpers for joint-distribution tests of single moves and ops, around `torchbnp.testing`."""

import inspect
import textwrap

import numpy as np

from torchbnp.base.state import flatten, to_device
from torchbnp.testing import compare_draws, joint_distribution_test


def discrepancies(sampled, exact):
    """The statistics that differ by more than Monte Carlo error, with their z scores."""
    return compare_draws(all_finite(sampled), all_finite(exact)).discrepancies


def discrepancies_of(kernel, statistics, chains, rounds, move=None):
    result = joint_distribution_test(
        kernel,
        chains=chains,
        rounds=rounds,
        move=move or (lambda observing, state, rng: observing.sweep(state, rng)[0]),
        statistics=lambda *given: all_finite(statistics(*given)),
    )
    return result.discrepancies


def all_finite(named):
    """The tests' priors are moderate, so one chain that overflows is a fault."""
    assert [name for name, values in named.items() if not np.isfinite(np.asarray(values)).all()] == []
    return named


def spread_out(named):
    """One statistic for each entry of each tensor, whose first axis is the chain, so that none is passed over."""
    columns = {name: values.reshape(len(values), -1).double().numpy().round(9).T for name, values in named.items()}
    return {f"{name} {j}": entry for name, entries in columns.items() for j, entry in enumerate(entries)}


def assert_no_host_read(kernel, rng):
    """A tensor on the meta device has no values, so any host read or stray CPU tensor raises."""
    state, kernel = to_device(kernel.initial_state(2, rng), "meta"), to_device(kernel, "meta")
    moved, rates = kernel.sweep(state, rng)
    results = [*flatten(moved).values(), *rates.values(), *kernel.record(moved).values(), kernel.log_joint(moved)]
    assert all(tensor.is_meta for tensor in results)


def mix_statistics(name, mix, values):
    """Of a mixture, and of the values that it describes."""
    named = {"log weights": mix.weights.log_masses, "means": mix.means, "whitening": mix.whitening}
    named |= mix.hyper | mix.weights.parameters | {"densities": mix.log_densities(values)[:, :3]}
    return {f"{name} {key}": value for key, value in named.items()}


def plant(monkeypatch, owner, name, right, wrong):
    """Replace one piece of text in a function or a method, for the length of a test."""
    function = inspect.unwrap(getattr(owner, name))
    source, defined = textwrap.dedent(inspect.getsource(function)), {}
    assert source.count(right) == 1
    exec(source.replace(right, wrong), function.__globals__, defined)
    monkeypatch.setattr(owner, name, defined[name])
