"""`prior`, for the fused kernel. A `Banded` stands in the lines of one `side` of a chain's `work.normal`."""

import math

from torchbnp.ops.primitives.arithmetic.fused import index_of, one_if
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lane_sum, lanes
from torchbnp.ops.runtime.jit import Array, Record, leaf
from torchbnp.regression.fused_layout import (
    ATOM,
    AUTOREGRESSIVE,
    END,
    FIRST,
    KIND,
    MEAN,
    MIXTURE,
    NEIGHBOUR,
    PRECISION,
    SCALE,
    SHARE,
    WIDTH,
)


@leaf
def set_term_prior(data: Record, work: Record, c: int, side: int, term: int) -> float:
    """One term's part of `Prior.given`. Returns its log constant."""
    first = int(data.terms[term, FIRST])
    end = int(data.terms[term, END])
    kind = int(data.terms[term, KIND])
    scale = work.hyper[c, SCALE, term]
    share = work.hyper[c, SHARE, term]
    log_constant = -float(end - first) * math.log(scale) - 0.5 * (scale / data.sds[term]) ** 2
    coupling = 0.0
    within = 1.0
    if kind == AUTOREGRESSIVE:
        coupling = share / (1.0 - share**2)
        log_constant += math.log(share * (1.0 - share)) - 0.5 * float(end - first - 1) * math.log(1.0 - share**2)
    if kind == MIXTURE:
        within = share
        log_constant += math.log(share * (1.0 - share)) - 0.5 * float(end - first) * math.log(share)
    barrier()
    if data.terms[term, WIDTH] > 1:
        _set_correlated(data, work, c, side, term, within)
        return log_constant + _further_log_constant(data, work, c, term)
    normal = work.normal[c, side]
    precision = 1.0 / (scale**2 * within)
    reach = scale * math.sqrt(1.0 - within)
    for effect in range(first + lane(), end, lanes()):
        has_before = one_if(effect > first)
        has_after = one_if(effect < end - 1)
        normal[PRECISION, effect] = precision * (1.0 + (has_before + has_after) * share * coupling)
        normal[NEIGHBOUR, effect] = -has_before * precision * coupling
        normal[MEAN, effect] = reach * work.vectors[c, ATOM, effect]
    barrier()
    return log_constant


@leaf
def set_root(data: Record, work: Record, c: int, term: int) -> None:
    """`Prior.root` and its inverse, in the lane's own matrices. Only their lower triangles are set."""
    root = work.root[c, lane()]
    inverse = work.inverse_root[c, lane()]
    place = int(SHARE)
    for i in range(int(data.terms[term, WIDTH])):
        left = work.hyper[c, 2 * i, term]
        for j in range(i):
            place += 2
            correlation = 2.0 * work.hyper[c, place, term] - 1.0
            root[i, j] = correlation * left
            left *= math.sqrt(1.0 - correlation**2)
        root[i, i] = left
        for j in range(i + 1):
            known = 0.0
            for inner in range(j, i):
                known += root[i, inner] * inverse[inner, j]
            inverse[i, j] = (one_if(i == j) - known) / left


@leaf
def _set_correlated(data: Record, work: Record, c: int, side: int, term: int, within: float) -> None:
    """The bands and the means of a term whose groups have several effects."""
    set_root(data, work, c, term)
    root = work.root[c, lane()]
    inverse = work.inverse_root[c, lane()]
    normal = work.normal[c, side]
    first = int(data.terms[term, FIRST])
    width = int(data.terms[term, WIDTH])
    groups = (int(data.terms[term, END]) - first) // width
    between = math.sqrt(1.0 - within)
    for i in range(width):
        for j in range(i + 1):
            precision = 0.0
            for inner in range(i, width):
                precision += inverse[inner, i] * inverse[inner, j] / within
            for group in range(lane(), groups, lanes()):
                normal[PRECISION + i - j, index_of(first + group * width + i)] = precision
        for group in range(lane(), groups, lanes()):
            start = index_of(first + group * width)
            mean = 0.0
            for j in range(i + 1):
                mean += root[i, j] * work.vectors[c, ATOM, start + j]
            normal[MEAN, start + i] = between * mean
    barrier()


@leaf
def _further_log_constant(data: Record, work: Record, c: int, term: int) -> float:
    """Follows `set_root`."""
    width = int(data.terms[term, WIDTH])
    groups = float(data.terms[term, END] - data.terms[term, FIRST]) / float(width)
    total = 0.0
    place = int(SHARE)
    for i in range(1, width):
        total -= groups * math.log(work.root[c, lane(), i, i] / work.hyper[c, SCALE, term])
        total -= 0.5 * (work.hyper[c, 2 * i, term] / data.sds[term]) ** 2
        for j in range(i):
            place += 2
            share = work.hyper[c, place, term]
            total += (float(width - j) / 2.0 - 1.0) * math.log(share * (1.0 - share))
    return total


@leaf
def prior_exponent(normal: Array, effects: Array, first: int, end: int) -> float:
    """The log prior density of whole terms' effects, without its constant."""
    total = 0.0
    for effect in range(first + lane(), end, lanes()):
        before = max(effect - 1, first)
        gap = effects[effect] - normal[MEAN, effect]
        gap_before = effects[before] - normal[MEAN, before]
        total -= gap * (0.5 * normal[PRECISION, effect] * gap + normal[NEIGHBOUR, effect] * gap_before)
    for step in range(2, normal.shape[0] - PRECISION):
        for effect in range(first + step + lane(), end, lanes()):
            gap = effects[effect] - normal[MEAN, effect]
            total -= gap * normal[PRECISION + step, effect] * (effects[effect - step] - normal[MEAN, effect - step])
    return lane_sum(total)


@leaf
def subtract_prior_pull(normal: Array, effects: Array, gradient: Array) -> None:
    size = effects.shape[0]
    for effect in range(lane(), size, lanes()):
        gradient[effect] -= normal[PRECISION, effect] * (effects[effect] - normal[MEAN, effect])
    for step in range(1, normal.shape[0] - PRECISION):
        band = normal[PRECISION + step]
        barrier()
        for early in range(lane(), size - step, lanes()):
            late = index_of(early + step)
            gradient[early] -= band[late] * (effects[late] - normal[MEAN, late])
        barrier()
        for early in range(lane(), size - step, lanes()):
            late = index_of(early + step)
            gradient[late] -= band[late] * (effects[early] - normal[MEAN, early])
    barrier()
