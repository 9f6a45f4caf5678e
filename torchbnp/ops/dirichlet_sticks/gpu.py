"""A Dirichlet process's weights: a thread for each chain's race, and then one for each stick, which finds its place."""

import math

import warp as wp
from torch import Tensor

from torchbnp.ops.arithmetic.fused import sum_of
from torchbnp.ops.arithmetic.gpu import log_share
from torchbnp.ops.beta_sticks.fused import LEFT, TAKEN
from torchbnp.ops.beta_sticks.gpu import break_sticks
from torchbnp.ops.dirichlet_sticks.reference import FEW, Pieces
from torchbnp.ops.random.gpu import chi_square, uniform
from torchbnp.ops.random.reference import CHI_SQUARE_COUNTERS
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import Array, Index
from torchbnp.ops.runtime.jit import Key


def draw_dirichlet_sticks(
    key: Tensor, counts: Tensor, pieces: Pieces, concentration: Tensor, renormalised: bool
) -> tuple[Pieces, Tensor]:
    chains, size = counts.shape
    sticks = size - (not renormalised)
    rejections, rates, order = counts.new_empty(chains), counts.new_empty(chains), key.new_empty(chains, size)
    times, shares = counts.new_empty(chains, sticks), counts.new_empty(chains, 2, sticks)
    start = pieces.edge, pieces.rejections, concentration
    launch(_race_kernel, key.shape, key, counts, *start, rejections, rates, times, order)
    launch(_shares_kernel, times.shape, key, counts, rates, times, order, shares)
    log_masses = break_sticks(shares)
    return Pieces(log_masses[:, :size], log_masses[:, -1], rejections), order


def _wait(key: Key, counter: int) -> float:
    return -math.log(uniform(key, counter))


def _few_rejections(rows: float, edge: float, chance: float) -> float:
    """The masses are taken relative to the largest, in logs, since they may overflow."""
    log_mass = 0.0
    largest = 0.0
    total = 1.0
    for number in range(1, FEW):
        log_mass += math.log((rows + float(number - 1)) / float(number)) + edge
        total = total * math.exp(min(largest - log_mass, 0.0)) + math.exp(min(log_mass - largest, 0.0))
        largest = max(largest, log_mass)
    log_mass = 0.0
    reached = math.exp(-largest)
    for number in range(1, FEW):
        if reached >= chance * total:
            return float(number - 1)
        log_mass += math.log((rows + float(number - 1)) / float(number)) + edge
        reached += math.exp(log_mass - largest)
    return float(FEW - 1)


def _race_kernel(
    c: Index, key: Array, counts: Array, edge: Array, earlier: Array, concentration: Array, rejections: Array,
    rates: Array, times: Array, order: Array,
) -> None:  # fmt: skip
    """If the race does not stand, the times are the old places."""
    sticks = times.shape[1]
    rejections[c] = earlier[c]
    if sticks < counts.shape[1]:
        rates[c] = concentration[c] + counts[c, sticks]
        order[c, sticks] = wp.int64(sticks)
    else:
        if earlier[c] < float(FEW):
            rejections[c] = _few_rejections(sum_of(counts[c], 0), edge[c], uniform(key[c], 2 * sticks + 1))
        rates[c] = concentration[c] + rejections[c]
    waited = 0.0
    latest = 0.0
    for k in range(sticks):
        if counts[c, k] > 0.0:
            times[c, k] = _wait(key[c], k) / counts[c, k]
        else:
            waited += _wait(key[c], k)
            times[c, k] = waited / rates[c]
        latest = max(latest, times[c, k])
    stands = latest < (waited + _wait(key[c], 2 * sticks)) / rates[c] and math.isfinite(latest + rates[c])
    for k in range(0 if stands else sticks):
        times[c, k] = float(k)


def _shares_kernel(
    c: Index, k: Index, key: Array, counts: Array, rates: Array, times: Array, order: Array, shares: Array
) -> None:
    sticks = times.shape[1]
    place = 0
    passed = rates[c]
    for j in range(sticks):
        if times[c, j] < times[c, k] or (times[c, j] == times[c, k] and j < k):
            place += 1
        elif j != k:
            passed += counts[c, j]
    hazard = _wait(key[c], sticks + place) / passed
    if counts[c, k] > 0.0:
        start = 2 * sticks + 2 + 2 * place * CHI_SQUARE_COUNTERS
        left = chi_square(key[c], start + CHI_SQUARE_COUNTERS, 2.0 * (passed + 1.0))
        hazard += math.log1p(chi_square(key[c], start, 2.0 * counts[c, k]) / left)
    order[c, place] = wp.int64(k)
    shares[c, TAKEN, place] = log_share(hazard)
    shares[c, LEFT, place] = -hazard
