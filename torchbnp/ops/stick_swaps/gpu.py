"""Label switching, with a thread for each pair of neighbours."""

import math

import warp as wp
from torch import Tensor

from torchbnp.ops.gpu_sticks import copy_of, hazard_of, new_tallies, note, prior_term, rates_of, stick_log_prior
from torchbnp.ops.random.fused import accepts
from torchbnp.ops.random.gpu import uniform
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import Array, Index, Record
from torchbnp.ops.stick_swaps.reference import StickSwap
from torchbnp.ops.sticks import Sticks


def swap_neighbours(key: Tensor, state: Sticks) -> StickSwap:
    sticks, tallies = copy_of(state), new_tallies(state.shared, state.shared.shape[1])
    order = swap_sticks(key, sticks, tallies)
    return StickSwap(sticks, order, rates_of(tallies))


def swap_sticks(key: Tensor, sticks: Sticks, tallies: Tensor) -> Tensor:
    """In place. Returns the order. tallies: (chain, stick, 2)."""
    order = key.new_empty(len(key), sticks.log_weights.shape[2])
    launch(_swap_kernel, (len(key), order.shape[1] // 2 + 1), key, sticks, order, tallies)
    return order


def _hazards(sticks: Record, c: int, t: int, k: int) -> wp.vec4d:
    """Those of sticks k and k + 1, and then theirs after the swap."""
    first = hazard_of(sticks.shared[c, k], sticks.paths[c, t, k], sticks.concentration[c])
    second = hazard_of(sticks.shared[c, k + 1], sticks.paths[c, t, k + 1], sticks.concentration[c])
    leading = -math.log1p(math.exp(-first) * math.expm1(-second))
    return wp.vec4d(first, second, leading, second + (first - leading))


def _new_path(hazard: float, shared: float, concentration: float, sign: float) -> float:
    return math.copysign(math.sqrt(2.0 * concentration * hazard - shared**2), sign)


def _stick_gain(sticks: Record, c: int, k: int, side: int, stretch: float) -> float:
    """The terms of the log ratio for stick k + side, which takes the other's component."""
    other = k + 1 - side
    shared = stretch * sticks.shared[c, other]
    total = math.log(stretch) - 0.5 * shared**2 - stick_log_prior(sticks, c, k + side, sticks.persistence[c])
    earlier = 0.0
    for t in range(sticks.paths.shape[1]):
        hazards = _hazards(sticks, c, t, k)
        path = _new_path(hazards[2 + side], shared, sticks.concentration[c], sticks.paths[c, t, other])
        total += math.log(sticks.paths[c, t, other] / path) + prior_term(t, earlier, path, sticks.persistence[c])
        if side == 0:
            total += hazards[2] - hazards[0]
        earlier = path
    return total


def _swap_kernel(c: Index, pair: Index, key: Array, sticks: Record, order: Array, tallies: Array) -> None:
    k = 2 * pair - int(uniform(key[c], 0) < 0.5)
    for place in range(max(k, 0), min(k + 2, order.shape[1])):
        order[c, place] = wp.int64(place)
    if k < 0 or k + 1 >= sticks.paths.shape[2]:
        return
    least = wp.vec4d(math.inf)
    for t in range(sticks.paths.shape[1]):
        least = wp.min(least, _hazards(sticks, c, t, k))
    first_stretch = math.sqrt(least[2] / least[1])
    second_stretch = math.sqrt(least[3] / least[0])
    log_ratio = _stick_gain(sticks, c, k, 0, first_stretch) + _stick_gain(sticks, c, k, 1, second_stretch)
    swapped = accepts(key[c], 1 + k, log_ratio) and math.isfinite(log_ratio)
    note(tallies[c, k], float(swapped), 1.0)
    if not swapped:
        return
    first = first_stretch * sticks.shared[c, k + 1]
    second = second_stretch * sticks.shared[c, k]
    for t in range(sticks.paths.shape[1]):
        hazards = _hazards(sticks, c, t, k)
        leading = _new_path(hazards[2], first, sticks.concentration[c], sticks.paths[c, t, k + 1])
        sticks.paths[c, t, k + 1] = _new_path(hazards[3], second, sticks.concentration[c], sticks.paths[c, t, k])
        sticks.paths[c, t, k] = leading
        log_weight = sticks.log_weights[c, t, k]
        sticks.log_weights[c, t, k] = sticks.log_weights[c, t, k + 1]
        sticks.log_weights[c, t, k + 1] = log_weight
    sticks.shared[c, k] = first
    sticks.shared[c, k + 1] = second
    order[c, k] = wp.int64(k + 1)
    order[c, k + 1] = wp.int64(k)
