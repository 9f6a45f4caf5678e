"""Forward filtering and backward sampling, one period after another."""

import math

import numpy as np
from torch import Tensor

from torchbnp.ops.random.cpu import uniform
from torchbnp.ops.runtime.cpu_launch import empty, launch
from torchbnp.ops.runtime.jit import Array, inline, kernel


def draw_regime_path(log_likelihoods: Tensor, log_initial: Tensor, log_transitions: Tensor, key: Tensor) -> Tensor:
    path = empty(*log_likelihoods.shape[:2], dtype=np.int64)
    launch(regime_kernel, log_likelihoods, log_initial, log_transitions, key, path)
    return path


@kernel
def regime_kernel(log_likelihoods: Array, log_initial: Array, log_transitions: Array, key: Array, path: Array) -> None:
    chains, periods, regimes = log_likelihoods.shape
    filtered, no_move = np.empty((periods, regimes)), np.zeros((regimes, 1))
    # Given each regime of the next period, the cumulative weights of this one's. The backward pass reuses them.
    cumulative = np.empty((periods, regimes, regimes))
    for c in range(chains):
        for r in range(regimes):
            filtered[0, r] = log_initial[c, r] + log_likelihoods[c, 0, r]
        for t in range(1, periods):
            largest = -np.inf
            for r in range(regimes):
                arriving = _accumulate(filtered, t - 1, log_transitions[c], r, cumulative)
                filtered[t, r] = arriving + log_likelihoods[c, t, r]
                largest = max(largest, filtered[t, r])
            for r in range(regimes):
                filtered[t, r] -= largest
        _accumulate(filtered, periods - 1, no_move, 0, cumulative)
        following = 0
        for t in range(periods - 1, -1, -1):
            target, chosen = uniform(key[c], t) * cumulative[t, following, regimes - 1], 0
            for r in range(regimes - 1):
                chosen += cumulative[t, following, r] < target
            path[c, t] = following = chosen


@inline
def _accumulate(filtered: Array, t: int, log_transitions: Array, to: int, cumulative: Array) -> float:
    """Fill cumulative[t, to] with the running sum of filtered × transition, rescaled, and return its true log."""
    largest, total = -np.inf, 0.0
    for r in range(filtered.shape[1]):
        largest = max(largest, filtered[t, r] + log_transitions[r, to])
    for r in range(filtered.shape[1]):
        term = filtered[t, r] + log_transitions[r, to]
        total += 1.0 if term == largest else math.exp(term - largest)
        cumulative[t, to, r] = total
    return largest + math.log(total)
