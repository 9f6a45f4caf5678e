"""Fused label swaps. The reference explains the move."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchbnp.ops.random.cpu import uniform
from torchbnp.ops.runtime.cpu_launch import copy, empty, launch
from torchbnp.ops.runtime.jit import Array, kernel, serial
from torchbnp.ops.stick_moves.cpu import latent_log_prior
from torchbnp.ops.stick_swaps.reference import StickSwap
from torchbnp.ops.sticks import Sticks


def swap_neighbours(key: Tensor, state: Sticks) -> StickSwap:
    shared, paths, log_weights = (copy(tensor) for tensor in (state.shared, state.paths, state.log_weights))
    order, acceptance = empty(len(key), log_weights.shape[2], dtype=np.int64), empty(len(key))
    launch(swap_kernel, state.concentration, state.persistence, key, shared, paths, log_weights, order, acceptance)
    return StickSwap(replace(state, shared=shared, paths=paths, log_weights=log_weights), order, acceptance)


@kernel
def swap_kernel(
    concentration: Array, persistence: Array, key: Array,
    shared: Array, paths: Array, log_weights: Array, order: Array, acceptance: Array,
) -> None:  # fmt: skip
    for c in range(len(paths)):
        acceptance[c] = _swap_chain(
            concentration[c], persistence[c], key[c], shared[c], paths[c], log_weights[c], order[c]
        )


@serial
def _swap_chain(
    concentration: float, persistence: float, key: int, shared: Array, paths: Array, log_weights: Array, order: Array
) -> float:
    periods, sticks = paths.shape
    for k in range(sticks + 1):
        order[k] = k
    new, hazards = np.empty((periods, 2)), np.empty((2, periods))
    levels = np.empty(2)
    tried, accepted = 0, 0
    for k in range(int(uniform(key, 0) < 0.5), sticks - 1, 2):
        log_ratio = 0.0
        for t in range(periods):
            first = (shared[k] ** 2 + paths[t, k] ** 2) / (2.0 * concentration)
            second = (shared[k + 1] ** 2 + paths[t, k + 1] ** 2) / (2.0 * concentration)
            hazards[0, t] = -math.log1p(math.exp(-first) * math.expm1(-second))
            hazards[1, t] = first + second - hazards[0, t]
            log_ratio += hazards[0, t] - first
        for place in range(2):
            source, level = paths[:, k + 1 - place], shared[k + 1 - place]
            lowest_old, lowest_new = np.inf, np.inf
            for t in range(periods):
                lowest_old = min(lowest_old, level * level + source[t] * source[t])
                lowest_new = min(lowest_new, 2.0 * concentration * hazards[place, t])
            stretch = math.sqrt(lowest_new / lowest_old)
            levels[place] = level * stretch
            for t in range(periods):
                square = 2.0 * concentration * hazards[place, t] - levels[place] ** 2
                new[t, place] = math.copysign(math.sqrt(square), source[t])
                log_ratio += math.log(source[t] / new[t, place])
            log_ratio += math.log(stretch) + latent_log_prior(levels[place], new, place, persistence)
            log_ratio -= latent_log_prior(level, paths, k + 1 - place, persistence)
        tried += 1
        if math.log(uniform(key, 1 + k)) < log_ratio < np.inf:
            accepted += 1
            order[k], order[k + 1] = k + 1, k
            shared[k], shared[k + 1] = levels[0], levels[1]
            for t in range(periods):
                paths[t, k], paths[t, k + 1] = new[t, 0], new[t, 1]
                log_weights[t, k], log_weights[t, k + 1] = log_weights[t, k + 1], log_weights[t, k]
    return accepted / max(tried, 1)
