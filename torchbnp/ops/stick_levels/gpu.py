"""Reflecting the sticks' levels, with a thread for each stick."""

import math

from torch import Tensor

from torchbnp.ops.gpu_sticks import (
    copy_of,
    count_passed,
    hazard_of,
    new_tallies,
    note,
    rates_of,
    refresh_log_weights,
    scale_stick,
    stick_log_prior,
)
from torchbnp.ops.random.fused import accepts
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import Array, Index, Record
from torchbnp.ops.stick_levels.reference import NEWTON_STEPS, LevelUpdate
from torchbnp.ops.sticks import Sticks


def reflect_levels(key: Tensor, state: Sticks, counts: Tensor) -> LevelUpdate:
    sticks, tallies = copy_of(state), new_tallies(counts, state.shared.shape[1])
    move_levels(key, sticks, counts, tallies)
    return LevelUpdate(sticks, rates_of(tallies))


def move_levels(key: Tensor, sticks: Sticks, counts: Tensor, tallies: Tensor) -> None:
    """In place. tallies: (chain, stick, 2)."""
    launch(_levels_kernel, sticks.shared.shape, key, sticks, counts, counts.new_empty(counts.shape), tallies)
    refresh_log_weights(sticks)


def _hazard(sticks: Record, c: int, t: int, k: int) -> float:
    return hazard_of(sticks.shared[c, k], sticks.paths[c, t, k], sticks.concentration[c])


def _levels_kernel(
    c: Index, k: Index, key: Array, sticks: Record, counts: Array, passed: Array, tallies: Array
) -> None:
    if count_passed(counts, c, k, passed) == 0.0:
        return
    periods = counts.shape[1]
    shape = float(periods + 1) / 2.0
    rate = -stick_log_prior(sticks, c, k, sticks.persistence[c])
    taken = 0.0
    exposure = 0.0
    for t in range(periods):
        rate += passed[c, t, k] * _hazard(sticks, c, t, k)
        taken += counts[c, t, k]
        exposure += counts[c, t, k] * _hazard(sticks, c, t, k)

    mode = (taken + shape) / (rate + exposure / 2.0)
    for _step in range(NEWTON_STEPS):
        slope = shape - rate * mode
        curvature = -rate * mode
        for t in range(periods):
            if counts[c, t, k] > 0.0:
                scaled = mode * _hazard(sticks, c, t, k)
                share = scaled / math.expm1(scaled)
                slope += counts[c, t, k] * share
                curvature += counts[c, t, k] * share * (1.0 - scaled - share)
        mode *= math.exp(min(max(-slope / curvature, -1.0), 1.0))

    factor = mode**2
    log_ratio = shape * math.log(factor) - rate * (factor - 1.0)
    for t in range(periods):
        if counts[c, t, k] > 0.0:
            hazard = _hazard(sticks, c, t, k)
            log_ratio += counts[c, t, k] * math.log(math.expm1(-factor * hazard) / math.expm1(-hazard))
    accepted = accepts(key[c], k, log_ratio)
    if accepted:
        scale_stick(sticks, c, k, mode)
    note(tallies[c, k], float(accepted), 1.0)
