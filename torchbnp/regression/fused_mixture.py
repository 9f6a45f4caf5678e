"""`Moves.update_mixture`, for the fused kernel."""

import math

from torchbnp.ops.primitives.arithmetic.fused import log_sigmoid, sum_of
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lane_sum, lanes
from torchbnp.ops.primitives.lanes.fused import sum_by_label, total_of
from torchbnp.ops.primitives.random.cpu import following, normal, uniform
from torchbnp.ops.primitives.random.fused import log_gamma, pick
from torchbnp.ops.runtime.jit import Array, Key, Record, leaf
from torchbnp.regression.fused_layout import (
    ATOM,
    COMPONENTS,
    COUNT,
    END,
    FIRST,
    FORCE,
    MOMENTUM,
    SHARE,
    SPARE,
    TOTAL,
    WIDTH,
)
from torchbnp.regression.fused_prior import set_root


@leaf
def update_mixture(key: Key, data: Record, work: Record, c: int, term: int, own: int, first_line: int) -> Key:
    """own: its number among the mixtures. first_line: of its atoms."""
    first = int(data.terms[term, FIRST])
    width = int(data.terms[term, WIDTH])
    groups = (int(data.terms[term, END]) - first) // width
    share = work.hyper[c, SHARE, term]
    between = math.sqrt(1.0 - share)
    atoms = work.atoms[c]
    # These three are free between leaps.
    standard = work.vectors[c, SPARE]  # effect by effect, and within each by group
    labels = work.vectors[c, FORCE]
    ones = work.vectors[c, MOMENTUM]
    counts = work.by_component[c, COUNT]
    totals = work.by_component[c, TOTAL]

    set_root(data, work, c, term)
    log_masses = work.partial[c, lane()]
    for group in range(lane(), groups, lanes()):
        for k in range(COMPONENTS):
            log_masses[k] = work.log_weights[c, own, k]
        for i in range(width):
            value = 0.0
            for j in range(i + 1):
                value += work.inverse_root[c, lane(), i, j] * work.effects[c, first + group * width + j]
            standard[i * groups + group] = value
            for k in range(COMPONENTS):
                log_masses[k] -= 0.5 * (value - between * atoms[first_line + i, k]) ** 2 / share
        labels[group] = float(pick(log_masses, COMPONENTS, uniform(key, group)))
        ones[group] = 1.0
    sum_by_label(ones, labels, groups, work.partial[c], counts)
    if lane() == 0:
        _draw_log_weights(following(key, 1), counts, work.log_weights[c, own])
    for i in range(width):
        sum_by_label(standard[i * groups :], labels, groups, work.partial[c], totals)
        for k in range(lane(), COMPONENTS, lanes()):
            precision = 1.0 + counts[k] * (1.0 - share) / share
            mean = totals[k] * between / share / precision
            atoms[first_line + i, k] = mean + normal(following(key, 5), i * COMPONENTS + k) / math.sqrt(precision)
    barrier()

    for line in range(width):
        _shift_line(normal(following(key, 6), line), data, work, c, term, first_line, line)
    for group in range(lane(), groups, lanes()):
        for i in range(width):
            work.vectors[c, ATOM, first + group * width + i] = atoms[first_line + i, int(labels[group])]
    barrier()
    return following(key, 7)


@leaf
def _shift_line(noise: float, data: Record, work: Record, c: int, term: int, first_line: int, line: int) -> None:
    """One step of `Moves.shift_mixture`. Follows `set_root`."""
    first = int(data.terms[term, FIRST])
    width = int(data.terms[term, WIDTH])
    between = math.sqrt(1.0 - work.hyper[c, SHARE, term])
    root = work.root[c, lane()]
    atoms = work.atoms[c, first_line + line]
    effects = work.effects[c]
    carried = work.vectors[c, MOMENTUM]
    information = 0.0
    pull = 0.0
    for fixed in range(lane(), data.carriers.shape[1], lanes()):
        total = 0.0
        for i in range(line, width):
            total += between * root[i, line] * data.carriers[first_line + i, fixed]
        carried[fixed] = total
        information += total**2 * data.carrier_precisions[fixed]
        pull += total * effects[fixed] * data.carrier_precisions[fixed]
    precision = float(COMPONENTS) + lane_sum(information)
    shift = (lane_sum(pull) - total_of(atoms, COMPONENTS)) / precision + noise / math.sqrt(precision)
    for fixed in range(lane(), data.carriers.shape[1], lanes()):
        effects[fixed] -= carried[fixed] * shift
    for k in range(lane(), COMPONENTS, lanes()):
        atoms[k] += shift
    for group in range(lane(), (int(data.terms[term, END]) - first) // width, lanes()):
        for i in range(line, width):
            effects[first + group * width + i] += between * root[i, line] * shift
    barrier()


@leaf
def _draw_log_weights(key: Key, counts: Array, log_weights: Array) -> None:
    """By one lane. Takes four keys."""
    log_left = 0.0
    for k in range(COMPONENTS - 1):
        odds = log_gamma(key, k, 1.0 + counts[k]) - log_gamma(following(key, 2), k, 1.0 + sum_of(counts, k + 1))
        log_weights[k] = log_left + log_sigmoid(odds)
        log_left += log_sigmoid(-odds)
    log_weights[COMPONENTS - 1] = log_left
