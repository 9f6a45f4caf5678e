"""`StationaryLaw.update_process` within a `fused` kernel, for a mixture's mean that is pulled as by a normal prior."""

import math

import numpy as np

from torchbnp.ops.primitives.arithmetic.cpu import row_exp
from torchbnp.ops.primitives.arithmetic.fused import log_add, log_sigmoid
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lane_sum, lanes
from torchbnp.ops.primitives.lanes.fused import copy_line, largest_of, put, reorder, sum_by_label, sum_over_lanes
from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.ops.primitives.random.cpu import following, normal, uniform
from torchbnp.ops.primitives.random.fused import accepts, in_window, pick, poisson
from torchbnp.ops.runtime.jit import Array, Key, Record, inline, leaf
from torchbnp.weights.fused import CONCENTRATION, COUNT, LOG_MASS, SPARE, count_passed, draw, walk
from torchbnp.zero_mean.fused_centred import (
    ANGLE,
    APART,
    BETWEEN,
    CENTRE,
    COSH,
    EXPOSED,
    MEAN,
    NEW_EXPOSED,
    NEW_MEAN,
    SINH,
    SPREAD,
    TOTAL,
    WEIGHT,
    WITHIN,
    draw_labels,
    log_densities,
    log_hyperprior,
    mean_of,
)
from torchbnp.zero_mean.stationary import CANDIDATES, MOST_PSEUDO_ROWS


@leaf
def update_process(key: Key, mix: Record, c: int, values: Array, work: Array, centre: float, sd: float) -> Key:
    """work: a line of scratch as long as the values. The mixture's mean is pulled towards `centre`."""
    table = mix.table[c]
    steps = values.shape[0] - 1
    set_hyperbolics(table)
    key = draw_labels(key, mix, c, values, 1, steps)
    _sum_pairs(mix, c, values, work)
    inner = values[1:steps]
    log_densities(mix, c, inner, 0, steps - 1, work)
    for i in range(lane(), steps - 1, lanes()):
        work[i] = math.log(-math.log(uniform(key, i))) - work[i] - LOG_ROOT_TWO_PI  # log u
    key = _draw_angles(following(key, 1), mix, c)
    _expose(mix, c, inner, work, MEAN, mix.values[c, WITHIN], EXPOSED)
    key = _move_means(key, mix, c, inner, work, centre, sd)
    key = _move_within(key, mix, c, inner, work)
    key = _move_between(key, mix, c, inner, work, centre, sd)
    key = _move_weights(key, mix, c, work, centre, sd)
    _swap(key, mix, c)
    set_hyperbolics(table)
    return following(key, 1)


@leaf
def set_hyperbolics(table: Array) -> None:
    for k in range(lane(), table.shape[1], lanes()):
        table[SINH, k] = math.sinh(table[ANGLE, k])
        table[COSH, k] = math.cosh(table[ANGLE, k])
        table[WEIGHT, k] = math.exp(table[LOG_MASS, k])
    barrier()


@leaf
def _sum_pairs(mix: Record, c: int, values: Array, work: Array) -> None:
    table = mix.table[c]
    labels = mix.labels[c]
    steps = values.shape[0] - 1
    for i in range(lane(), steps, lanes()):
        work[i] = (values[i] + values[i + 1]) / 2.0 / table[COUNT, labels[i]]
    sum_by_label(work, labels, steps, mix.partial[c], table[CENTRE])
    for i in range(lane(), steps, lanes()):
        work[i] = ((values[i] + values[i + 1]) / 2.0 - table[CENTRE, labels[i]]) ** 2
    sum_by_label(work, labels, steps, mix.partial[c], table[SPREAD])
    for i in range(lane(), steps, lanes()):
        work[i] = (values[i + 1] - values[i]) ** 2 / 4.0
    sum_by_label(work, labels, steps, mix.partial[c], table[APART])


@leaf
def _log_pairs(table: Array, k: int, mean: float, within: float, angle: float) -> float:
    count = table[COUNT, k]
    if count == 0.0:
        return 0.0
    along = log_sigmoid(2.0 * angle)
    across = along - 2.0 * angle
    squares = (table[SPREAD, k] + count * (table[CENTRE, k] - mean) ** 2) * math.exp(-along)
    squares += table[APART, k] * math.exp(-across)
    return -(count * (along + across + 2.0 * within) + squares * math.exp(-within)) / 2.0


@leaf
def _draw_angles(key: Key, mix: Record, c: int) -> Key:
    table = mix.table[c]
    size = table.shape[1]
    targets = mix.partial[c, lane()]
    for k in range(lane(), size, lanes()):
        if table[COUNT, k] == 0.0:
            chance = uniform(following(key, 2), k)
            table[ANGLE, k] = math.log(chance / (1.0 - chance)) / 2.0
            continue
        spacing = 1.2 / math.sqrt(table[COUNT, k] + 1.0)
        for candidate in range(CANDIDATES):
            angle = in_window(key, k, size, table[ANGLE, k], spacing, CANDIDATES, candidate)
            targets[candidate] = _log_pairs(table, k, table[MEAN, k], mix.values[c, WITHIN], angle)
            targets[candidate] = targets[candidate] - 2.0 * math.log(math.cosh(angle))
        chosen = pick(targets, CANDIDATES, uniform(following(key, 1), k))
        table[ANGLE, k] = in_window(key, k, size, table[ANGLE, k], spacing, CANDIDATES, chosen)
    barrier()
    return following(key, 3)


@leaf
def _expose(mix: Record, c: int, inner: Array, log_u: Array, means_line: int, within: float, line: int) -> None:
    barrier()
    means = mix.table[c, means_line]
    own = mix.partial[c, lane()]
    half = 0.5 * math.exp(-within)
    for k in range(means.shape[0]):
        own[k] = 0.0
    for i in range(lane(), inner.shape[0], lanes()):
        value = inner[i]
        level = log_u[i] - within / 2.0
        for k in range(means.shape[0]):
            own[k] = own[k] + row_exp(level - half * (value - means[k]) ** 2)
    sum_over_lanes(mix.partial[c], mix.table[c, line])


@leaf
def _change(table: Array, k: int, means_line: int, within: float, new_within: float) -> float:
    change = _log_pairs(table, k, table[means_line, k], new_within, table[ANGLE, k])
    change -= _log_pairs(table, k, table[MEAN, k], within, table[ANGLE, k])
    return change + table[WEIGHT, k] * (table[EXPOSED, k] - table[NEW_EXPOSED, k])


@inline
def _pull(old: float, new: float, centre: float, sd: float) -> float:
    return ((old - centre) ** 2 - (new - centre) ** 2) / (2.0 * sd**2)


@leaf
def _take_new_means(table: Array) -> None:
    copy_line(table[NEW_MEAN], table[MEAN], table.shape[1])
    copy_line(table[NEW_EXPOSED], table[EXPOSED], table.shape[1])


@leaf
def _move_means(key: Key, mix: Record, c: int, inner: Array, log_u: Array, centre: float, sd: float) -> Key:
    table = mix.table[c]
    within = mix.values[c, WITHIN]
    variance = math.exp(mix.values[c, BETWEEN])
    for k in range(lane(), table.shape[1], lanes()):
        step = 2.0 / math.sqrt(table[COUNT, k] * math.exp(-within) + 1.0 / variance)
        noise = normal(key, k)
        table[NEW_MEAN, k] = table[MEAN, k] + step * noise if table[COUNT, k] > 0.0 else math.sqrt(variance) * noise
    _expose(mix, c, inner, log_u, NEW_MEAN, within, NEW_EXPOSED)
    for k in range(lane(), table.shape[1], lanes()):
        gain = min(table[COUNT, k], 1.0) * (table[MEAN, k] ** 2 - table[NEW_MEAN, k] ** 2) / (2.0 * variance)
        if not accepts(following(key, 1), k, gain + _change(table, k, NEW_MEAN, within, within)):
            table[NEW_MEAN, k] = table[MEAN, k]
            table[NEW_EXPOSED, k] = table[EXPOSED, k]
    if accepts(following(key, 2), 0, _pull(mean_of(table, MEAN), mean_of(table, NEW_MEAN), centre, sd)):
        _take_new_means(table)
    return following(key, 3)


@leaf
def _move_within(key: Key, mix: Record, c: int, inner: Array, log_u: Array) -> Key:
    table = mix.table[c]
    within = mix.values[c, WITHIN]
    between = mix.values[c, BETWEEN]
    new = within + 2.4 / math.sqrt(float(inner.shape[0] + 2)) * normal(key, 0)
    _expose(mix, c, inner, log_u, MEAN, new, NEW_EXPOSED)
    change = 0.0
    for k in range(lane(), table.shape[1], lanes()):
        change += _change(table, k, MEAN, within, new)
    gain = log_hyperprior(mix.priors, new, between) - log_hyperprior(mix.priors, within, between)
    if accepts(following(key, 1), 0, gain + lane_sum(change)):
        put(mix.values[c], WITHIN, new)
        copy_line(table[NEW_EXPOSED], table[EXPOSED], table.shape[1])
    return following(key, 2)


@leaf
def _move_between(key: Key, mix: Record, c: int, inner: Array, log_u: Array, centre: float, sd: float) -> Key:
    table = mix.table[c]
    within = mix.values[c, WITHIN]
    between = mix.values[c, BETWEEN]
    step = normal(key, 0)
    for k in range(lane(), table.shape[1], lanes()):
        table[NEW_MEAN, k] = table[MEAN, k] if table[COUNT, k] > 0.0 else table[MEAN, k] * math.exp(step / 2.0)
    _expose(mix, c, inner, log_u, NEW_MEAN, within, NEW_EXPOSED)
    change = 0.0
    for k in range(lane(), table.shape[1], lanes()):
        change += table[WEIGHT, k] * (table[EXPOSED, k] - table[NEW_EXPOSED, k])
        if table[COUNT, k] > 0.0:
            change -= (step + table[MEAN, k] ** 2 * math.exp(-between) * math.expm1(-step)) / 2.0
    gain = log_hyperprior(mix.priors, within, between + step) - log_hyperprior(mix.priors, within, between)
    gain += _pull(mean_of(table, MEAN), mean_of(table, NEW_MEAN), centre, sd)
    if accepts(following(key, 1), 0, gain + lane_sum(change)):
        put(mix.values[c], BETWEEN, between + step)
        _take_new_means(table)
    return following(key, 2)


@leaf
def _move_weights(key: Key, mix: Record, c: int, work: Array, centre: float, sd: float) -> Key:
    """The old weights wait in NEW_MEAN, and the true counts in TOTAL."""
    table = mix.table[c]
    size = table.shape[1]
    old_mean = mean_of(table, MEAN)
    concentration = mix.values[c, CONCENTRATION]
    largest = largest_of(table[EXPOSED], size)
    for k in range(lane(), size, lanes()):
        table[NEW_MEAN, k] = table[LOG_MASS, k]
        table[TOTAL, k] = table[COUNT, k]
        pseudo = poisson(key, k, min(table[WEIGHT, k] * (largest - table[EXPOSED, k]), MOST_PSEUDO_ROWS))
        table[COUNT, k] = table[COUNT, k] + pseudo
    key = walk(following(key, 1), mix.priors, size - 1, table, count_passed(table), mix.values[c], work)
    key = draw(key, size - 1, table, mix.values[c])
    copy_line(table[TOTAL], table[COUNT], size)
    if not accepts(key, 0, _pull(old_mean, mean_of(table, MEAN), centre, sd)):
        copy_line(table[NEW_MEAN], table[LOG_MASS], size)
        put(mix.values[c], CONCENTRATION, concentration)
    return following(key, 1)


@leaf
def _swap(key: Key, mix: Record, c: int) -> None:
    """`ConjugateSticks.swap`."""
    table = mix.table[c]
    order = mix.order[c]
    last = table.shape[1] - 1
    if lane() == 0:
        parity = int(uniform(key, last) < 0.5)
        beyond = table[LOG_MASS, last]
        order[last] = np.int64(last)
        for k in range(last - 1, -1, -1):
            order[k] = np.int64(k)
            if (k + parity) % 2 == 0:
                if k + 1 < last:
                    second = log_add(beyond, table[LOG_MASS, k + 1])
                    if accepts(key, k, second - log_add(beyond, table[LOG_MASS, k])):
                        order[k] = np.int64(k + 1)
                        order[k + 1] = np.int64(k)
                    beyond = second
                beyond = log_add(beyond, table[LOG_MASS, k])
    reorder(table[LOG_MASS], order, table[SPARE])
    reorder(table[MEAN], order, table[SPARE])
    reorder(table[COUNT], order, table[SPARE])
    reorder(table[ANGLE], order, table[SPARE])
