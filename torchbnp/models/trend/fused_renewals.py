"""The trend model's proposals of whole mixtures from their priors. Each returns the next key.

A proposal is written into the mixture's table, and the old values wait in lines that are spare between updates.
"""

import math

from torchbnp.distributions.fused import FAMILY, FIRST, FIXED, SECOND
from torchbnp.models.trend.fused_path import (
    CHANGE,
    GAIN,
    NEW_TERMS,
    NOISE,
    TERMS,
    TREND,
    WORK,
    about_line,
    evaluate,
    likelihood_gain,
    takes_shift,
)
from torchbnp.ops.primitives.lanes.cpu import barrier, dot, lane, lanes
from torchbnp.ops.primitives.lanes.fused import copy_line, put, sum_by_label, sums_before
from torchbnp.ops.primitives.random.cpu import following, normal, uniform
from torchbnp.ops.primitives.random.fused import accepts, chi_square, pick
from torchbnp.ops.runtime.jit import Array, Key, Record, leaf
from torchbnp.weights.fused import CONCENTRATION, LOG_LEFT, LOG_MASS, LOG_TAKEN, SPARE, break_sticks
from torchbnp.zero_mean.fused_centred import (
    ANGLE,
    APART,
    BETWEEN,
    CENTRE,
    EXPOSED,
    MEAN,
    NEW_EXPOSED,
    NEW_MEAN,
    SPREAD,
    count_labels,
)
from torchbnp.zero_mean.fused_stationary import set_hyperbolics

OLD_LOG_MASS, OLD_MEAN, OLD_ANGLE, OLD_SHARE, NEW_SHARE = CENTRE, SPREAD, APART, EXPOSED, NEW_EXPOSED


@leaf
def renew_stationary(key: Key, series: Record, mix: Record, c: int) -> Key:
    table = mix.table[c]
    lines = series.lines[c]
    size = table.shape[1]
    concentration = mix.values[c, CONCENTRATION]
    copy_line(table[MEAN], table[OLD_MEAN], size)
    copy_line(table[ANGLE], table[OLD_ANGLE], size)
    key = _renew_weights(key, mix, c)
    kept = pick(table[OLD_LOG_MASS], size, uniform(key, 0))
    place = pick(table[LOG_MASS], size, uniform(following(key, 1), 0))
    spread = math.exp(mix.values[c, BETWEEN] / 2.0)
    for k in range(lane(), size, lanes()):
        chance = uniform(following(key, 3), k)
        table[MEAN, k] = table[OLD_MEAN, kept] if k == place else spread * normal(following(key, 2), k)
        table[ANGLE, k] = table[OLD_ANGLE, kept] if k == place else math.log(chance / (1.0 - chance)) / 2.0
    set_hyperbolics(table)
    evaluate(series, mix, c, TREND, NOISE, NEW_TERMS)
    if accepts(following(key, 4), 0, likelihood_gain(lines)):
        copy_line(lines[NEW_TERMS], lines[TERMS], lines.shape[1])
    else:
        _restore_weights(mix, c, concentration)
        copy_line(table[OLD_MEAN], table[MEAN], size)
        copy_line(table[OLD_ANGLE], table[ANGLE], size)
    return following(key, 5)


@leaf
def renew_increments(key: Key, series: Record, stationary: Record, mix: Record, c: int) -> Key:
    """The proposed labels wait in GAIN."""
    table = mix.table[c]
    lines = series.lines[c]
    labels = mix.labels[c]
    size = table.shape[1]
    steps = lines.shape[1] - 1
    concentration = mix.values[c, CONCENTRATION]
    key = _renew_weights(key, mix, c)
    _draw_labels(key, table, steps, lines[GAIN])

    count = float(steps)
    for t in range(lane(), steps, lanes()):
        lines[WORK, t] = 6.0 * float(t + 1) * (count - float(t)) / (count * (count + 1.0) * (count + 2.0))
    sum_by_label(lines[WORK], labels, steps, mix.partial[c], table[OLD_SHARE])
    sum_by_label(lines[WORK], lines[GAIN], steps, mix.partial[c], table[NEW_SHARE])
    old_square = dot(table[OLD_SHARE], table[OLD_SHARE], size)
    new_square = dot(table[NEW_SHARE], table[NEW_SHARE], size)
    slope = dot(table[OLD_SHARE], table[MEAN], size)

    variance = math.exp(mix.values[c, BETWEEN])
    for k in range(lane(), size, lanes()):
        table[NEW_MEAN, k] = math.sqrt(variance) * normal(following(key, 1), k)
    missed = slope - dot(table[NEW_SHARE], table[NEW_MEAN], size)
    for k in range(lane(), size, lanes()):
        table[NEW_MEAN, k] += table[NEW_SHARE, k] * missed / new_square
    barrier()
    for t in range(lane(), steps, lanes()):
        lines[CHANGE, t] = table[NEW_MEAN, int(lines[GAIN, t])] - table[MEAN, labels[t]]
    about_line(lines)

    gain = (math.log(old_square / new_square) + slope**2 / variance * (1.0 / old_square - 1.0 / new_square)) / 2.0
    if takes_shift(following(key, 2), series, stationary, c, gain):
        copy_line(table[NEW_MEAN], table[MEAN], size)
        for t in range(lane(), steps, lanes()):
            labels[t] = int(lines[GAIN, t])
        count_labels(mix, c, steps)
    else:
        _restore_weights(mix, c, concentration)
    return following(key, 3)


@leaf
def _renew_weights(key: Key, mix: Record, c: int) -> Key:
    """`ConjugateSticks.renewed`."""
    table = mix.table[c]
    size = table.shape[1]
    prior = mix.priors[CONCENTRATION]
    copy_line(table[LOG_MASS], table[OLD_LOG_MASS], size)
    if int(prior[FAMILY]) != FIXED:
        put(mix.values[c], CONCENTRATION, chi_square(key, 0, 2.0 * prior[FIRST]) / (2.0 * prior[SECOND]))
        key = following(key, 1)
    for k in range(lane(), size - 1, lanes()):
        table[LOG_LEFT, k] = math.log(uniform(key, k)) / mix.values[c, CONCENTRATION]
        table[LOG_TAKEN, k] = math.log(-math.expm1(table[LOG_LEFT, k]))
    break_sticks(size - 1, table)
    return following(key, 1)


@leaf
def _restore_weights(mix: Record, c: int, concentration: float) -> None:
    put(mix.values[c], CONCENTRATION, concentration)
    copy_line(mix.table[c, OLD_LOG_MASS], mix.table[c, LOG_MASS], mix.table.shape[2])


@leaf
def _draw_labels(key: Key, table: Array, steps: int, labels: Array) -> None:
    """From the weights alone."""
    size = table.shape[1]
    for k in range(lane(), size, lanes()):
        table[SPARE, k] = math.exp(table[LOG_MASS, k])
    total = sums_before(table[SPARE], size, table[SPARE])
    for t in range(lane(), steps, lanes()):
        target = uniform(key, t) * total
        label = 0
        while label + 1 < size and table[SPARE, label + 1] < target:
            label += 1
        labels[t] = float(label)
