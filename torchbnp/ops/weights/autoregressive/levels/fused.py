"""Reflections of the sticks' levels, which the lanes share. The reference explains the move."""

import math
from typing import Any

from torch import Tensor

from torchbnp.ops.primitives.arithmetic.fused import clamp
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lane_sum, lanes
from torchbnp.ops.primitives.lanes.fused import add_to
from torchbnp.ops.primitives.random.fused import accepts
from torchbnp.ops.runtime.jit import Array, Index, Key, kernel, leaf
from torchbnp.ops.runtime.shares import Share, copy_of, in_shares
from torchbnp.ops.weights.autoregressive.fused_sticks import count_passed, hazard_of, latent_log_prior, scale_stick
from torchbnp.ops.weights.autoregressive.levels.reference import NEWTON_STEPS, LevelUpdate
from torchbnp.ops.weights.autoregressive.sticks import Sticks

# Scratch tables, (period, stick). GAIN is the change in the log of the share that a stick takes.
PASSED, HAZARD, GAIN = range(3)


def reflect_levels(key: Tensor, state: Sticks, counts: Tensor) -> LevelUpdate:
    sticks = Sticks(*map(copy_of, state))
    acceptance = counts.new_zeros(len(key))
    in_shares(move_levels, key, counts, sticks, acceptance)
    return LevelUpdate(sticks, acceptance)


def move_levels(share: Share, key: Any, counts: Any, sticks: Sticks, acceptance: Any) -> None:
    """In place. The rate is added to `acceptance`."""
    share.launch(levels_kernel, key, counts, *share.once(_work, *sticks.paths.shape[1:]), *sticks, acceptance)


def _work(share: Share, periods: int, sticks: int) -> tuple[Any, Any]:
    return share.scratch(3, periods, sticks), share.scratch(sticks)


@kernel
def levels_kernel(
    first: Index, count: int, key: Array, counts: Array, all_tables: Array, all_factors: Array, shared: Array,
    paths: Array, concentration: Array, persistence: Array, log_weights: Array, acceptance: Array,
) -> None:  # fmt: skip
    for c in range(first, first + count):
        tables = all_tables[c % len(all_tables)]
        factors = all_factors[c % len(all_factors)]
        reached = count_passed(counts[c], tables[PASSED])
        moves = 0.0
        for k in range(lane(), reached, lanes()):
            factors[k] = _reflect(key[c], k, counts[c], concentration[c], persistence[c], tables, shared[c], paths[c])
            if factors[k] != 1.0:
                moves += 1.0
        add_to(acceptance, c, lane_sum(moves) / float(max(reached, 1)))
        _update_weights(factors, reached, tables, log_weights[c])


@leaf
def _reflect(
    key: Key, k: int, counts: Array, concentration: float, persistence: float, tables: Array, shared: Array,
    paths: Array,
) -> float:  # fmt: skip
    """Returns the factor g of stick k's hazards, or 1 if it is refused.

    log g has the log density Σ_t taken_t log(1 − exp(−g e_t)) + shape × log g − rate × g.
    """
    periods = paths.shape[0]
    hazard = tables[HAZARD]
    shape = float(periods + 1) / 2.0
    rate = -latent_log_prior(shared[k], paths, k, persistence)
    for t in range(periods):
        hazard[t, k] = hazard_of(shared[k], paths[t, k], concentration)
        rate += tables[PASSED, t, k] * hazard[t, k]
    mode = _mode(counts, k, hazard, shape, rate)
    factor = mode**2  # the mirror image of 1, on the log scale
    log_ratio = shape * math.log(factor) - rate * (factor - 1.0)
    for t in range(periods):
        tables[GAIN, t, k] = math.log(math.expm1(-factor * hazard[t, k]) / math.expm1(-hazard[t, k]))
        log_ratio += counts[t, k] * tables[GAIN, t, k]
    if not accepts(key, k, log_ratio):
        return 1.0
    scale_stick(shared, paths, k, mode)
    return factor


@leaf
def _mode(counts: Array, k: int, hazard: Array, shape: float, rate: float) -> float:
    """Newton's steps in log g, from the mode for small hazards."""
    taken = 0.0
    exposure = 0.0
    for t in range(hazard.shape[0]):
        taken += counts[t, k]
        exposure += counts[t, k] * hazard[t, k]
    mode = (shape + taken) / (rate + exposure / 2.0)
    for _step in range(NEWTON_STEPS):
        slope = shape - rate * mode
        curvature = -rate * mode
        for t in range(hazard.shape[0]):
            if counts[t, k] > 0.0:
                scaled = mode * hazard[t, k]
                share = scaled / math.expm1(scaled)
                slope += counts[t, k] * share
                curvature += counts[t, k] * share * (1.0 - scaled - share)
        mode *= math.exp(clamp(-slope / curvature, -1.0, 1.0))
    return mode


@leaf
def _update_weights(factors: Array, reached: int, tables: Array, log_weights: Array) -> None:
    """A stick that moved takes another share, and leaves the later ones exp(−(g − 1) e) times as much."""
    for t in range(lane(), log_weights.shape[0], lanes()):
        shift = 0.0
        for k in range(reached):
            log_weights[t, k] += shift
            if factors[k] != 1.0:
                log_weights[t, k] += tables[GAIN, t, k]
                shift -= (factors[k] - 1.0) * tables[HAZARD, t, k]
        for k in range(reached, log_weights.shape[1]):
            log_weights[t, k] += shift
    barrier()
