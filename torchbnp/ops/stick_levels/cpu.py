"""Fused reflections of the sticks' levels. The reference explains the move."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchbnp.ops.random.cpu import uniform
from torchbnp.ops.runtime.cpu_launch import copy, empty, launch
from torchbnp.ops.runtime.jit import Array, inline, kernel
from torchbnp.ops.stick_levels.reference import NEWTON_STEPS, LevelUpdate
from torchbnp.ops.stick_moves.cpu import count_passes, latent_log_prior
from torchbnp.ops.sticks import Sticks


def reflect_levels(key: Tensor, state: Sticks, counts: Tensor) -> LevelUpdate:
    shared, paths, log_weights = (copy(tensor) for tensor in (state.shared, state.paths, state.log_weights))
    acceptance = empty(len(key))
    launch(levels_kernel, key, counts, shared, paths, state.concentration, state.persistence, log_weights, acceptance)
    return LevelUpdate(replace(state, shared=shared, paths=paths, log_weights=log_weights), acceptance)


@kernel
def levels_kernel(
    key: Array, counts: Array, shared: Array, paths: Array, concentration: Array, persistence: Array,
    log_weights: Array, acceptance: Array,
) -> None:  # fmt: skip
    chains, periods, _ = paths.shape
    shape = (periods + 1) / 2
    hazard, gain, shift = np.empty(periods), np.empty(periods), np.empty(periods)
    for c in range(chains):
        passed, _, reached = count_passes(counts[c])
        shift[:] = 0.0  # in the log of what the earlier sticks leave
        accepted = 0
        for k in range(reached):
            rate = -latent_log_prior(shared[c, k], paths[c], k, persistence[c])
            for t in range(periods):
                hazard[t] = (shared[c, k] ** 2 + paths[c, t, k] ** 2) / (2.0 * concentration[c])
                rate += passed[t, k] * hazard[t]
                log_weights[c, t, k] += shift[t]
            mode = _mode(counts[c], k, hazard, shape, rate)
            factor = mode * mode
            log_ratio = shape * math.log(factor) - rate * (factor - 1.0)
            for t in range(periods):
                gain[t] = math.log(math.expm1(-factor * hazard[t]) / math.expm1(-hazard[t]))
                log_ratio += counts[c, t, k] * gain[t]
            if math.log(uniform(key[c], k)) < log_ratio:
                accepted += 1
                shared[c, k] *= mode
                for t in range(periods):
                    paths[c, t, k] *= mode
                    log_weights[c, t, k] += gain[t]
                    shift[t] -= (factor - 1.0) * hazard[t]
        for t in range(periods):
            for k in range(reached, log_weights.shape[2]):
                log_weights[c, t, k] += shift[t]
        acceptance[c] = accepted / max(reached, 1)


@inline
def _mode(counts: Array, k: int, hazard: Array, shape: float, rate: float) -> float:
    top, bottom = shape, rate
    for t in range(len(hazard)):
        top += counts[t, k]
        bottom += counts[t, k] * hazard[t] / 2
    mode = top / bottom
    for _ in range(NEWTON_STEPS):
        slope, curvature = shape - rate * mode, -rate * mode
        for t in range(len(hazard)):
            if counts[t, k] > 0:
                scaled = mode * hazard[t]
                share = scaled / math.expm1(scaled)
                slope += counts[t, k] * share
                curvature += counts[t, k] * share * (1.0 - scaled - share)
        mode *= math.exp(min(max(-slope / curvature, -1.0), 1.0))
    return mode
