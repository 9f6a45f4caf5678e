"""The joint-distribution test of a sampler (Geweke 2004), on thousands of independent chains at once.

    result = torchbnp.testing.joint_distribution_test(model, data.head(10))
    assert result, result

Chains start from an exact draw of the parameters. Drawing data given them and then sweeping leaves the joint
distribution as it is, so after any number of rounds the chains must be indistinguishable from fresh draws. They are
independent, which makes the Monte Carlo error exact.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Generator, Tensor

from torchbnp.base.errors import InputError
from torchbnp.base.kernel import Kernel
from torchbnp.modelling.model import Model, problem_of

__all__ = ["Comparison", "compare_draws", "joint_distribution_test"]

Z_LIMIT = 4.5  # a correct sampler exceeds this on one of 150 statistics with probability 0.001
MOST_ENTRIES = 40  # of one statistic, so that the tests stay few and quick
MOST_ROWS, MOST_SHOWN = 200, 8


@dataclass(frozen=True, repr=False)
class Comparison:
    """True if no statistic differs by more than Monte Carlo error. It prints as a verdict, with the worst of them."""

    z_scores: dict[str, float]

    @property
    def discrepancies(self) -> dict[str, float]:
        """The statistics beyond the limit, worst first."""
        ranked = sorted(self.z_scores.items(), key=lambda item: -abs(item[1]))
        return {name: round(z, 1) for name, z in ranked if abs(z) > Z_LIMIT}

    def __bool__(self) -> bool:
        return not self.discrepancies

    def __repr__(self) -> str:
        count, found = len(self.z_scores), self.discrepancies
        if not found:
            largest = max(map(abs, self.z_scores.values()))
            return f"PASSED: the largest |z| of {count} statistics is {largest:.1f}, against a limit of {Z_LIMIT}."
        lines = [
            f"  {name} is too {'high' if z > 0 else 'low'} (z = {z:+.1f})"
            for name, z in list(found.items())[:MOST_SHOWN]
        ]
        verdict = f"FAILED: {len(found)} of {count} statistics differ from the prior's by more than Monte Carlo error."
        return "\n".join([verdict, *lines, "The sweep, sample_prior and simulate do not describe one model."])


def joint_distribution_test(
    model: Model[Any] | Kernel,
    data: Any = None,
    *,
    chains: int = 3000,
    rounds: int = 12,
    seed: int = 0,
    move: Callable[[Any, Any, Generator], Any] | None = None,
    statistics: Callable[[Any, Any], Mapping[str, Tensor]] | None = None,
) -> Comparison:
    """Whether a model's sweep keeps the joint distribution that its `sample_prior` and `simulate` define.

    model: a model, or its kernel. Proper priors of moderate width and a short truncation make the test sharpest.
    data: for a model, a DataFrame or file of about ten rows. They give the design, and are replaced by simulated ones.
    chains: with more, smaller errors show.
    rounds: of simulating data and sweeping. With more, slowly moving parameters have time to go wrong.
    seed: of all the draws.
    move: to test in place of the whole sweep: a function of the kernel, a state and a generator that returns a state.
    statistics: a function of the kernel and a state that returns named tensors, (chain, ...). By default, the records,
        the log joint density, and its gain over that of replicated data.
    """
    kernel = _kernel_of(model, data)
    if chains < 100 or rounds < 1:
        raise InputError("the test needs at least 100 chains and one round, or it could not fail")
    rng = Generator().manual_seed(seed)
    statistics = statistics or partial(_default_statistics, rng=rng)
    with torch.no_grad():
        state = kernel.sample_prior(chains, rng)
        for _ in range(rounds):
            observing, state = kernel.simulate(state, rng)
            state = move(observing, state, rng) if move else observing.sweep(state, rng)[0]
        # As many again on the last data, so that an error in how the parameters fit them has time to show.
        for _ in range(0 if move else rounds):
            state, _ = observing.sweep(state, rng)
        fresh = kernel.simulate(kernel.sample_prior(3 * chains, rng), rng)
        return compare_draws(statistics(observing, state), statistics(*fresh))


def compare_draws(sampled: Mapping[str, Any], exact: Mapping[str, Any]) -> Comparison:
    """Whether two sets of independent draws, each (draw, ...) under the same names, come from one distribution.

    It compares the location and spread of each entry's pooled ranks, which exist however heavy its tails.
    """
    scores = {}
    for name in sampled:
        # Rounded, so that a constant's rounding errors are not ranked.
        ours, theirs = (np.asarray(each[name], float).round(9) for each in (sampled, exact))
        for index in _entries(ours.shape[1:]):
            label = f"{name}{list(index) or ''}"
            pooled = np.concatenate([np.moveaxis(each, 0, -1)[index] for each in (ours, theirs)])
            is_finite = np.isfinite(pooled)  # a vague prior can overflow now and then, in both sets alike
            ranks = special.ndtri(stats.rankdata(np.where(is_finite, pooled, np.inf)) / (len(pooled) + 1))
            features = {"location": ranks, "spread": np.abs(ranks), "share of overflows and NaNs": 1.0 * ~is_finite}
            for moment, feature in features.items():
                if feature.std() > 1e-9:
                    gap = feature[: len(ours)].mean() - feature[len(ours) :].mean()
                    error = feature.std() * np.sqrt(1 / len(ours) + 1 / len(theirs))
                    scores[f"the {moment} of {label}"] = float(gap / error)
    if not scores:
        raise InputError("no statistic varies, so there is nothing to compare")
    return Comparison(scores)


def _default_statistics(kernel: Kernel, state: Any, rng: Generator) -> dict[str, Tensor]:
    """The prior's terms cancel in the last, which shows whether the parameters fit their data too well or too badly."""
    log_joint = kernel.log_joint(state)
    replicate, replicated = kernel.simulate(state, rng)
    gain = log_joint - replicate.log_joint(replicated)
    return kernel.record(state) | {"log_joint": log_joint, "log_joint less a replicate's": gain}


def _kernel_of(model: Model[Any] | Kernel, data: Any) -> Kernel:
    if not isinstance(model, Model):
        return model
    problem = problem_of(model, data)
    if len(problem.data) > MOST_ROWS:
        raise InputError(f"give at most {MOST_ROWS} rows, and about ten is best: many rows pin the parameters")
    return problem.kernel()


def _entries(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """All of them, or evenly spaced ones."""
    every = list(np.ndindex(shape))
    places = np.linspace(0, len(every) - 1, min(len(every), MOST_ENTRIES)).round().astype(int)
    return [every[place] for place in places]
