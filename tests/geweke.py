"""The joint-distribution test (Geweke 2004), on thousands of independent chains at once.

Chains start from an exact draw of parameters and data. A correct update leaves that joint distribution as it is, so
after any number of rounds the chains must be indistinguishable from fresh draws. Chains are independent, which makes
the Monte Carlo error exact.
"""

import numpy as np
from scipy import special, stats

from torchbnp.inference.state import flatten, to_device

Z_LIMIT = 4.5  # a correct sampler exceeds this on one of 150 statistics with probability 0.001


def z_scores(sampled, exact):
    """Compare the location and spread of each statistic's pooled ranks, which exist however heavy its tails."""
    scores = {}
    for name, values in sampled.items():
        pooled = np.concatenate([values, exact[name]])
        assert np.isfinite(pooled).all(), name
        if np.ptp(pooled) == 0:
            continue
        ranks = special.ndtri(stats.rankdata(pooled) / (len(pooled) + 1))
        for moment, feature in (("location", ranks), ("spread", np.abs(ranks))):
            gap = feature[: len(values)].mean() - feature[len(values) :].mean()
            if feature.std() > 1e-9:
                scores[f"{name} {moment}"] = gap / (feature.std() * np.sqrt(1 / len(values) + 1 / len(exact[name])))
    assert scores
    return scores


def discrepancies(sampled, exact):
    """The statistics that differ by more than Monte Carlo error, with their z scores."""
    return {name: round(float(z), 1) for name, z in z_scores(sampled, exact).items() if abs(z) > Z_LIMIT}


def spread_out(named):
    """One statistic for each entry of each tensor, whose first axis is the chain."""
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
