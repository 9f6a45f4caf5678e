"""`prior.Tridiagonal` and `approximation.Normal`, for the fused kernel. They stand in one `side` of a chain's work."""

import math

from torchbnp.ops.primitives.arithmetic.cpu import row_log
from torchbnp.ops.primitives.arithmetic.fused import one_if
from torchbnp.ops.primitives.lanes.cpu import barrier, dot, lane, lane_sum, lanes
from torchbnp.ops.primitives.lanes.fused import put
from torchbnp.ops.runtime.jit import Array, Record, leaf
from torchbnp.regression.fused_algebra import factorise_upper, index_at, solve_upper, solve_upper_transposed
from torchbnp.regression.fused_layout import (
    ATOM,
    AUTOREGRESSIVE,
    CENTRE,
    END,
    FIRST,
    KIND,
    MEAN,
    MIXTURE,
    NEIGHBOUR,
    PIVOT,
    PRECISION,
    SCALE,
    SHARE,
    SPARE,
)


@leaf
def set_term_prior(data: Record, work: Record, c: int, side: int, term: int) -> float:
    """`Prior.of_term`. Returns its log constant."""
    first = int(data.terms[term, FIRST])
    end = int(data.terms[term, END])
    kind = int(data.terms[term, KIND])
    scale = work.hyper[c, SCALE, term]
    share = work.hyper[c, SHARE, term]
    precision = 1.0 / scale**2
    log_constant = -float(end - first) * math.log(scale) - 0.5 * (scale / data.sds[term]) ** 2
    coupling = 0.0
    reach = 0.0
    if kind == AUTOREGRESSIVE:
        coupling = share / (1.0 - share**2)
        log_constant += math.log(share * (1.0 - share)) - 0.5 * float(end - first - 1) * math.log(1.0 - share**2)
    if kind == MIXTURE:
        reach = scale * math.sqrt(1.0 - share)
        precision /= share
        log_constant += math.log(share * (1.0 - share)) - 0.5 * float(end - first) * math.log(share)
    normal = work.normal[c, side]
    barrier()
    for effect in range(first + lane(), end, lanes()):
        has_before = one_if(effect > first)
        has_after = one_if(effect < end - 1)
        normal[PRECISION, effect] = precision * (1.0 + (has_before + has_after) * share * coupling)
        normal[NEIGHBOUR, effect] = -has_before * precision * coupling
        normal[MEAN, effect] = reach * work.vectors[c, ATOM, effect]
    barrier()
    return log_constant


@leaf
def prior_exponent(normal: Array, effects: Array, first: int, end: int) -> float:
    """The log prior density of whole terms' effects, without its constant."""
    total = 0.0
    for effect in range(first + lane(), end, lanes()):
        before = max(effect - 1, first)
        gap = effects[effect] - normal[MEAN, effect]
        gap_before = effects[before] - normal[MEAN, before]
        total -= gap * (0.5 * normal[PRECISION, effect] * gap + normal[NEIGHBOUR, effect] * gap_before)
    return lane_sum(total)


@leaf
def subtract_prior_pull(normal: Array, effects: Array, gradient: Array) -> None:
    size = effects.shape[0]
    for effect in range(lane(), size, lanes()):
        pull = normal[PRECISION, effect] * (effects[effect] - normal[MEAN, effect])
        if effect > 0:
            pull += normal[NEIGHBOUR, effect] * (effects[effect - 1] - normal[MEAN, effect - 1])
        if effect < size - 1:
            pull += normal[NEIGHBOUR, effect + 1] * (effects[effect + 1] - normal[MEAN, effect + 1])
        gradient[effect] = gradient[effect] - pull
    barrier()


@leaf
def set_normal(data: Record, overlap: Record, work: Record, c: int, side: int, has_new_pivots: bool) -> None:
    """`Prior.given` and `Normal.of`.

    Eliminating the groups is the dearest step, and is taken from the other side unless their prior has changed.
    """
    log_constant = 0.0
    for term in range(data.terms.shape[0]):
        log_constant += set_term_prior(data, work, c, side, term)
    normal = work.normal[c, side]
    factor = work.factor[c, side]
    dense = factor.shape[0]
    log_jacobian = 0.0
    for effect in range(lane(), normal.shape[1], lanes()):
        normal[CENTRE, effect] = data.shift[c, effect] + normal[PRECISION, effect] * normal[MEAN, effect]
        if effect >= dense:
            pivot = data.diagonal[c, effect - dense] + normal[PRECISION, effect]
            normal[PIVOT, effect] = pivot
            normal[CENTRE, effect] = normal[CENTRE, effect] / pivot
            log_jacobian -= 0.5 * row_log(pivot)
    barrier()
    if has_new_pivots:
        _eliminate_groups(data, overlap, work, c, normal[PIVOT], work.reduced[c, side])
    for i in range(lane(), dense, lanes()):
        row = factor[i]
        reduced = work.reduced[c, side, i]
        if not has_new_pivots:
            unchanged = work.reduced[c, 1 - side, i]
            for j in range(i, dense):
                reduced[j] = unchanged[j]
        for j in range(i, dense):
            row[j] = reduced[j]
        row[i] = row[i] + normal[PRECISION, i]
        if i + 1 < dense:
            row[i + 1] = row[i + 1] + normal[NEIGHBOUR, i + 1]
    barrier()
    factorise_upper(factor)
    _subtract_through_groups(data, overlap, c, normal[CENTRE], normal[CENTRE])
    solve_upper_transposed(factor, normal[CENTRE])
    for i in range(lane(), dense, lanes()):
        log_jacobian -= math.log(factor[i, i])
    put(work.constants[c], side, log_constant + lane_sum(log_jacobian))


@leaf
def set_effects(data: Record, overlap: Record, work: Record, c: int, side: int, white: Array, effects: Array) -> None:
    normal = work.normal[c, side]
    dense = work.factor.shape[2]
    for i in range(lane(), dense, lanes()):
        effects[i] = normal[CENTRE, i] + white[i]
    barrier()
    solve_upper(work.factor[c, side], effects)
    means = work.vectors[c, SPARE]
    _set_group_means(data, overlap, c, normal, effects, means)
    for effect in range(dense + lane(), effects.shape[0], lanes()):
        effects[effect] = means[effect] + white[effect] / math.sqrt(normal[PIVOT, effect])
    barrier()


@leaf
def set_white(data: Record, overlap: Record, work: Record, c: int, side: int, effects: Array, white: Array) -> None:
    normal = work.normal[c, side]
    dense = work.factor.shape[2]
    for i in range(lane(), dense, lanes()):
        total = 0.0
        for j in range(i, dense):
            total += work.factor[c, side, i, j] * effects[j]
        white[i] = total - normal[CENTRE, i]
    means = work.vectors[c, SPARE]
    _set_group_means(data, overlap, c, normal, effects, means)
    for effect in range(dense + lane(), effects.shape[0], lanes()):
        white[effect] = (effects[effect] - means[effect]) * math.sqrt(normal[PIVOT, effect])
    barrier()


@leaf
def whiten_gradient(data: Record, overlap: Record, work: Record, c: int, side: int, gradient: Array) -> None:
    """`Normal.white_gradient`, in place."""
    pivots = work.normal[c, side, PIVOT]
    over_pivots = work.vectors[c, SPARE]
    for effect in range(work.factor.shape[2] + lane(), gradient.shape[0], lanes()):
        over_pivots[effect] = gradient[effect] / pivots[effect]
        gradient[effect] = gradient[effect] / math.sqrt(pivots[effect])
    barrier()
    _subtract_through_groups(data, overlap, c, over_pivots, gradient)
    solve_upper_transposed(work.factor[c, side], gradient)


@leaf
def _set_group_means(data: Record, overlap: Record, c: int, normal: Array, effects: Array, means: Array) -> None:
    """Given the dense effects. They go where the groups stand among the effects, each by the lane that will read it."""
    dense = data.gram.shape[1]
    groups = data.diagonal.shape[1]
    cross = data.cross[c]
    for group in range(lane(), groups, lanes()):
        total = 0.0
        for pair in range(index_at(overlap.group_starts, group), index_at(overlap.group_starts, group + 1)):
            total += cross[pair] * effects[index_at(overlap.effect, pair)]
        means[dense + group] = total
    for i in range(overlap.leading):
        leading = data.leading[c, i]
        effect = effects[i]
        for group in range(lane(), groups, lanes()):
            means[dense + group] = means[dense + group] + leading[group] * effect
    for place in range(dense + lane(), dense + groups, lanes()):
        means[place] = normal[CENTRE, place] - means[place] / normal[PIVOT, place]


@leaf
def _subtract_through_groups(data: Record, overlap: Record, c: int, source: Array, target: Array) -> None:
    """From the target's dense part, Cᵀ times the source's part for the groups."""
    dense = data.gram.shape[1]
    cross = data.cross[c]
    for i in range(overlap.leading):
        put(target, i, target[i] - dot(data.leading[c, i], source[dense:], data.diagonal.shape[1]))
    for i in range(overlap.leading + lane(), dense, lanes()):
        total = 0.0
        for place in range(index_at(overlap.effect_starts, i), index_at(overlap.effect_starts, i + 1)):
            pair = index_at(overlap.by_effect, place)
            total += cross[pair] * source[dense + index_at(overlap.group, pair)]
        target[i] = target[i] - total
    barrier()


@leaf
def _eliminate_groups(data: Record, overlap: Record, work: Record, c: int, pivots: Array, reduced: Array) -> None:
    """The upper triangle of gram − Cᵀ C / pivots."""
    gram = data.gram[c]
    cross = data.cross[c]
    scaled = work.scaled[c]
    dense = gram.shape[0]
    groups = data.diagonal.shape[1]
    for i in range(overlap.leading):
        for group in range(lane(), groups, lanes()):
            scaled[group] = data.leading[c, i, group] / pivots[dense + group]
        for j in range(i + 1):
            put(reduced[j], i, gram[j, i] - dot(scaled, data.leading[c, j], groups))
    # A lane takes the whole of a later effect's row, and then moves the leading part to the upper triangle.
    for i in range(overlap.leading + lane(), dense, lanes()):
        row = reduced[i]
        for j in range(dense):
            row[j] = gram[i, j]
        for place in range(index_at(overlap.effect_starts, i), index_at(overlap.effect_starts, i + 1)):
            pair = index_at(overlap.by_effect, place)
            own = index_at(overlap.group, pair)
            multiple = cross[pair] / pivots[dense + own]
            leading = data.leading_by_group[c, own]
            for j in range(overlap.leading):
                row[j] = row[j] - multiple * leading[j]
            for later in range(pair, index_at(overlap.group_starts, own + 1)):
                column = index_at(overlap.effect, later)
                row[column] = row[column] - multiple * cross[later]
        for j in range(overlap.leading):
            reduced[j, i] = row[j]
    barrier()
