"""`BetaSticks.update` for Pitman–Yor weights, as one kernel. Its steps bear the names of the methods that they follow.

A chain's `table` has a line for each of the names below, and a column for each component. With as many `sticks` as
components the truncation is renormalised. `priors` are those of the concentration and the discount.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchbnp.distributions.fused import FAMILY, FIXED, stepped, unconstrained_log_prob
from torchbnp.ops.primitives.arithmetic.fused import log_rising, log_sigmoid, one_if
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lane_max, lane_sum, lanes
from torchbnp.ops.primitives.lanes.fused import log_total_of, put, reorder, sums_before
from torchbnp.ops.primitives.random.cpu import following, normal, uniform
from torchbnp.ops.primitives.random.fused import accepts, log_gamma, pick_occupied, poisson
from torchbnp.ops.runtime.jit import Array, Index, Key, Record, inline, kernel, leaf
from torchbnp.ops.weights.beta_sticks.fused import break_shares
from torchbnp.ops.weights.stick_terms.fused import stick_term
from torchbnp.ops.weights.stick_terms.reference import LOG_HUGE
from torchbnp.weights.base import LARGEST_STEP, SMALLEST_STEP

LINES = 6
LOG_MASS, COUNT, PASSED, LOG_TAKEN, LOG_LEFT, SPARE = range(LINES)
CONCENTRATION, DISCOUNT, REJECTIONS, EDGE = range(4)  # of `values`; the first three also of `rates`
LABEL_SWAP, LABEL_JUMP = 3, 4


class Packed(NamedTuple):
    """The arguments of `update_weights`, with a first axis for the chain. That of `priors` has length one."""

    priors: Any
    sticks: int
    table: Any
    values: Any
    order: Any
    rates: Any


@kernel
def update_kernel(first: Index, count: int, key: Array, own: Record) -> None:
    for c in range(first, first + count):
        update_weights(key[c], own.priors[0], own.sticks, own.table[c], own.values[c], own.order[c], own.rates[c])


@leaf
def update_weights(
    key: Key, priors: Array, sticks: int, table: Array, values: Array, order: Array, rates: Array
) -> Key:
    """Adds the acceptances to `rates`, and leaves the counts in their new order. Returns the next key, as all do."""
    rows = count_passed(table)
    if sticks == table.shape[1]:
        log_rate = log_gamma(key, 0, rows) + values[EDGE] - log_total_of(table[LOG_MASS], 0, sticks)
        whole = poisson(following(key, 2), 0, math.exp(min(log_rate, LOG_HUGE)))
        put(values, REJECTIONS, math.log(whole + uniform(following(key, 3), 0)) if log_rate < LOG_HUGE else log_rate)
        key = following(key, 4)
    key = walk(key, priors, sticks, table, rows, values, rates)
    _reorder(key, sticks, table, values, order, rates)
    return draw(following(key, 2), sticks, table, values)


@leaf
def count_passed(table: Array) -> float:
    """Returns the number of rows."""
    rows = sums_before(table[COUNT], table.shape[1], table[PASSED])
    for k in range(lane(), table.shape[1], lanes()):
        table[PASSED, k] = rows - table[PASSED, k] - table[COUNT, k]
    barrier()
    return rows


@leaf
def walk(key: Key, priors: Array, sticks: int, table: Array, rows: float, values: Array, rates: Array) -> Key:
    is_renormalised = sticks == table.shape[1]
    names = int(int(priors[CONCENTRATION, FAMILY]) != FIXED) + int(int(priors[DISCOUNT, FAMILY]) != FIXED)
    if names == 0:
        return key
    names += int(is_renormalised)
    current = _log_marginal(sticks, table, rows, values[CONCENTRATION], values[DISCOUNT], values[REJECTIONS])
    done = 0
    for name in range(3 if is_renormalised else 2):
        if name < REJECTIONS and int(priors[name, FAMILY]) == FIXED:
            continue
        step = SMALLEST_STEP * (LARGEST_STEP / SMALLEST_STEP) ** uniform(key, done) * normal(following(key, 1), done)
        threshold = math.log(uniform(key, names + done))
        concentration = values[CONCENTRATION]
        discount = values[DISCOUNT]
        rejections = values[REJECTIONS] + step if name == REJECTIONS else values[REJECTIONS]
        if name < REJECTIONS:
            new = stepped(priors[name], values[name], step)
            threshold += unconstrained_log_prob(priors[name], values[name]) - unconstrained_log_prob(priors[name], new)
            concentration = new if name == CONCENTRATION else concentration
            discount = new if name == DISCOUNT else discount
            if is_renormalised:
                rejections += _log_typical(sticks, rows, concentration, discount)
                rejections -= _log_typical(sticks, rows, values[CONCENTRATION], values[DISCOUNT])
        proposed = _log_marginal(sticks, table, rows, concentration, discount, rejections)
        if threshold < proposed - current and math.isfinite(proposed + threshold):
            current = proposed
            put(values, CONCENTRATION, concentration)
            put(values, DISCOUNT, discount)
            put(values, REJECTIONS, rejections)
            put(rates, name, rates[name] + 1.0)
        done += 1
    return following(key, 2)


@leaf
def draw(key: Key, sticks: int, table: Array, values: Array) -> Key:
    log_extra = _log_whole(values[REJECTIONS])
    for k in range(lane(), sticks, lanes()):
        second = values[CONCENTRATION] + values[DISCOUNT] * float(k + 1) + table[PASSED, k]
        second += math.exp(min(log_extra, 2.0 * LOG_HUGE))
        gap = log_gamma(key, k, 1.0 - values[DISCOUNT] + table[COUNT, k]) - log_gamma(following(key, 2), k, second)
        gap -= max(log_extra - 2.0 * LOG_HUGE, 0.0)
        table[LOG_TAKEN, k] = log_sigmoid(gap)
        table[LOG_LEFT, k] = table[LOG_TAKEN, k] - gap if gap > -5.0 else log_sigmoid(-gap)
    put(values, EDGE, break_sticks(sticks, table))
    return following(key, 4)


@leaf
def break_sticks(sticks: int, table: Array) -> float:
    """Returns the log of what they leave."""
    return break_shares(table[LOG_TAKEN], table[LOG_LEFT], sticks, table[LOG_MASS])


@inline
def _log_whole(log_value: float) -> float:
    return math.log(float(math.floor(math.exp(log_value)))) if log_value < LOG_HUGE else log_value


@leaf
def _term(
    k: int, sticks: int, taken: float, passed: float, concentration: float, discount: float, log_extra: float
) -> float:
    if k >= sticks:
        return 0.0
    return stick_term(1.0 - discount, concentration + discount * float(k + 1), taken, passed, log_extra)


@leaf
def _log_marginal(
    sticks: int, table: Array, rows: float, concentration: float, discount: float, rejections: float
) -> float:
    log_extra = _log_whole(rejections)
    reached = 0.0
    for k in range(lane(), sticks, lanes()):
        reached = float(k + 1) if table[COUNT, k] + table[PASSED, k] > 0.0 else reached
    end = int(lane_max(reached))
    total = 0.0
    for k in range(lane(), end, lanes()):
        total += _term(k, sticks, table[COUNT, k], table[PASSED, k], concentration, discount, log_extra)
    total = lane_sum(total)
    if sticks < table.shape[1]:
        return total
    extra = math.exp(min(log_extra, 2.0 * LOG_HUGE))
    beyond = max(log_extra - 2.0 * LOG_HUGE, 0.0)
    total += _empty_terms(end, sticks, concentration, discount) - _empty_terms(
        end, sticks, concentration + extra, discount
    )
    total -= float(sticks - end) * (1.0 - discount) * beyond
    return (
        total + rejections + (log_rising(extra + 1.0, rows - 1.0) + (rows - 1.0) * beyond if rows > 0.0 else -log_extra)
    )


@leaf
def _empty_terms(first: int, end: int, start: float, discount: float) -> float:
    """Σ log Γ(b_k + 1 − discount) / Γ(b_k) for b_k = start + discount × (k + 1), in which the gammas telescope."""
    count = float(end - first)
    if count == 0.0:
        return 0.0
    lowest = start + discount * float(first + 1)
    logs = (count - 1.0) * math.log(lowest)
    if discount > 1e-200:
        logs = (count - 1.0) * math.log(discount) + log_rising(lowest / discount, count - 1.0)
    return logs + log_rising(lowest, 1.0 - discount) - log_rising(lowest, discount * (count - 1.0))


@leaf
def _log_typical(sticks: int, rows: float, concentration: float, discount: float) -> float:
    """With Σ log (1 + a / b_k) in closed form."""
    lowest = concentration + discount
    total = float(sticks) * math.log1p((1.0 - discount) / lowest)
    if discount > 1e-6:
        total = log_rising((concentration + 1.0) / discount, float(sticks)) - log_rising(
            lowest / discount, float(sticks)
        )
    return math.log1p(rows / math.expm1(total))


@leaf
def _reorder(key: Key, sticks: int, table: Array, values: Array, order: Array, rates: Array) -> None:
    """Takes two keys."""
    size = table.shape[1]
    concentration = values[CONCENTRATION]
    discount = values[DISCOUNT]
    log_extra = _log_whole(values[REJECTIONS])
    for k in range(lane(), size, lanes()):
        order[k] = np.int64(k)
    barrier()
    swaps = 0.0
    tries = 0.0
    for k in range(int(uniform(key, size + 2) < 0.5) + 2 * lane(), size - 1, 2 * lanes()):
        own = table[COUNT, k]
        other = table[COUNT, k + 1]
        gain = 0.0
        if own != other:
            passed = table[PASSED, k + 1]
            gain += _term(k, sticks, other, passed + own, concentration, discount, log_extra)
            gain -= _term(k, sticks, own, passed + other, concentration, discount, log_extra)
            gain += _term(k + 1, sticks, own, passed, concentration, discount, log_extra)
            gain -= _term(k + 1, sticks, other, passed, concentration, discount, log_extra)
            tries += 1.0
        if own == other or accepts(key, k, gain):
            order[k] = np.int64(k + 1)
            order[k + 1] = np.int64(k)
            swaps += one_if(own != other)
    put(rates, LABEL_SWAP, rates[LABEL_SWAP] + lane_sum(swaps) / max(lane_sum(tries), 1.0))
    reorder(table[COUNT], order, table[SPARE])
    count_passed(table)

    first = pick_occupied(table[COUNT], uniform(following(key, 1), 0))
    second = int(uniform(key, size + 1) * float(size))
    low = min(first, second)
    high = max(first, second)
    moved = table[COUNT, low] - table[COUNT, high]
    total = 0.0
    for k in range(low + lane(), high + 1 if moved != 0.0 else low, lanes()):
        taken = table[COUNT, low + high - k] if k == low or k == high else table[COUNT, k]
        passed = table[PASSED, k] + moved if k < high else table[PASSED, k]
        total += _term(k, sticks, taken, passed, concentration, discount, log_extra)
        total -= _term(k, sticks, table[COUNT, k], table[PASSED, k], concentration, discount, log_extra)
    if accepts(key, size, lane_sum(total)):
        if lane() == 0:
            label = order[low]
            order[low] = order[high]
            order[high] = label
            table[COUNT, low] = table[COUNT, low] - moved
            table[COUNT, high] = table[COUNT, high] + moved
        put(rates, LABEL_JUMP, rates[LABEL_JUMP] + 1.0)
        count_passed(table)
