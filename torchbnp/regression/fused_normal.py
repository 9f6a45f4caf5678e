"""`approximation.Normal`, for the fused kernel. It stands in one `side` of a chain's work."""

import math

from torchbnp.ops.primitives.arithmetic.cpu import row_log
from torchbnp.ops.primitives.lanes.cpu import barrier, dot, lane, lane_sum, lanes
from torchbnp.ops.primitives.lanes.fused import copy_line, put
from torchbnp.ops.runtime.jit import Array, Record, inline, leaf
from torchbnp.regression.fused_algebra import factorise_upper, index_at, solve_upper, solve_upper_transposed
from torchbnp.regression.fused_families import spread_of
from torchbnp.regression.fused_forest import (
    factorise_forest,
    multiply_forest_transposed,
    solve_forest,
    solve_forest_for_pairs,
    solve_forest_transposed,
)
from torchbnp.regression.fused_layout import CENTRE, PIVOT, PRECISION, SHIFT, SPARE, ZERO
from torchbnp.regression.fused_prior import set_term_prior, subtract_prior_pull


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
    _factorise_groups(data, overlap, work, c, side)
    if has_new_pivots:
        _eliminate_groups(data, overlap, work, c, side)
    else:
        for i in range(lane(), dense, lanes()):
            for j in range(i, dense):
                work.reduced[c, side, i, j] = work.reduced[c, 1 - side, i, j]
    _factorise_dense(work.reduced[c, side], normal, spread_of(data, work, c) ** 2, factor)
    _set_centres(data, overlap, work, c, side)
    log_jacobian = 0.0
    for effect in range(dense + lane(), normal.shape[1], lanes()):
        log_jacobian -= 0.5 * row_log(normal[PIVOT, effect])
    for i in range(lane(), dense, lanes()):
        log_jacobian -= math.log(factor[i, i])
    log_constant += float(normal.shape[1]) * math.log(spread_of(data, work, c))
    put(work.constants[c], side, log_constant + lane_sum(log_jacobian))


@inline
def _own(work: Record, side: int) -> int:
    """The side of the arrays that may have only one."""
    return side % work.cross.shape[1]


@leaf
def _factorise_groups(data: Record, overlap: Record, work: Record, c: int, side: int) -> None:
    """The pivots, the multiples and the cross block."""
    normal = work.normal[c, side]
    dense = data.gram.shape[1]
    groups = data.diagonal.shape[1]
    variance = spread_of(data, work, c) ** 2
    for group in range(lane(), groups, lanes()):
        normal[PIVOT, dense + group] = data.diagonal[c, group] + variance * normal[PRECISION, dense + group]
    barrier()
    if data.ancestors.shape[1] == 0:
        return
    multiples = work.multiples[c, side]
    for group in range(lane(), groups, lanes()):
        for step in range(1, multiples.shape[1] + 1):
            link = data.links[c, group, step - 1]
            if PRECISION + step < normal.shape[0] and group + step < groups:
                link += variance * normal[PRECISION + step, dense + group + step]
            multiples[group, step - 1] = link
    barrier()
    pivots = normal[PIVOT]
    factorise_forest(data, pivots[dense:], multiples)
    for i in range(overlap.leading):
        leading = work.leading[c, side, i]
        copy_line(data.leading[c, i], leading, groups)
        solve_forest(data, multiples, leading)
        for group in range(lane(), groups, lanes()):
            work.leading_by_group[c, side, group, i] = leading[group]
    copy_line(data.cross[c], work.cross[c, side], data.cross.shape[1])
    solve_forest_for_pairs(data, overlap, multiples, work.cross[c, side])


@leaf
def _factorise_dense(reduced: Array, normal: Array, variance: float, factor: Array) -> None:
    dense = factor.shape[0]
    for i in range(lane(), dense, lanes()):
        row = factor[i]
        source = reduced[i]
        for j in range(i, dense):
            row[j] = source[j]
        for step in range(min(normal.shape[0] - PRECISION, dense - i)):
            row[i + step] += variance * normal[PRECISION + step, i + step]
    barrier()
    factorise_upper(factor)


@leaf
def _set_centres(data: Record, overlap: Record, work: Record, c: int, side: int) -> None:
    normal = work.normal[c, side]
    centres = normal[CENTRE]
    dense = data.gram.shape[1]
    variance = spread_of(data, work, c) ** 2
    copy_line(work.vectors[c, ZERO], centres, centres.shape[0])
    if work.atoms.shape[1] > 0:  # otherwise the prior's mean is 0
        subtract_prior_pull(normal, work.vectors[c, ZERO], centres)
    for effect in range(lane(), centres.shape[0], lanes()):
        centres[effect] = work.vectors[c, SHIFT, effect] + variance * centres[effect]
    barrier()
    if data.ancestors.shape[1] > 0:
        solve_forest(data, work.multiples[c, side], centres[dense:])
    for effect in range(dense + lane(), centres.shape[0], lanes()):
        centres[effect] = centres[effect] / normal[PIVOT, effect]
    barrier()
    _subtract_through_groups(overlap, work, c, side, centres, centres)
    solve_upper_transposed(work.factor[c, side], centres)


@leaf
def set_effects(data: Record, overlap: Record, work: Record, c: int, side: int, white: Array, effects: Array) -> None:
    normal = work.normal[c, side]
    dense = work.factor.shape[2]
    spread = spread_of(data, work, c)
    for i in range(lane(), dense, lanes()):
        effects[i] = normal[CENTRE, i] + spread * white[i]
    barrier()
    solve_upper(work.factor[c, side], effects)
    means = work.vectors[c, SPARE]
    _set_group_means(overlap, work, c, side, effects, means)
    for effect in range(dense + lane(), effects.shape[0], lanes()):
        effects[effect] = means[effect] + spread * white[effect] / math.sqrt(normal[PIVOT, effect])
    barrier()
    if data.ancestors.shape[1] > 0:
        solve_forest_transposed(data, work.multiples[c, side], effects[dense:])


@leaf
def set_white(data: Record, overlap: Record, work: Record, c: int, side: int, effects: Array, white: Array) -> None:
    normal = work.normal[c, side]
    dense = work.factor.shape[2]
    spread = spread_of(data, work, c)
    copy_line(effects, white, effects.shape[0])
    if data.ancestors.shape[1] > 0:
        multiply_forest_transposed(data, work.multiples[c, side], white[dense:])
    for i in range(lane(), dense, lanes()):
        total = 0.0
        for j in range(i, dense):
            total += work.factor[c, side, i, j] * effects[j]
        white[i] = (total - normal[CENTRE, i]) / spread
    means = work.vectors[c, SPARE]
    _set_group_means(overlap, work, c, side, effects, means)
    for effect in range(dense + lane(), effects.shape[0], lanes()):
        white[effect] = (white[effect] - means[effect]) * math.sqrt(normal[PIVOT, effect]) / spread
    barrier()


@leaf
def whiten_gradient(data: Record, overlap: Record, work: Record, c: int, side: int, gradient: Array) -> None:
    """`Normal.white_gradient`, in place, but for the spread."""
    pivots = work.normal[c, side, PIVOT]
    over_pivots = work.vectors[c, SPARE]
    dense = work.factor.shape[2]
    if data.ancestors.shape[1] > 0:
        solve_forest(data, work.multiples[c, side], gradient[dense:])
    for effect in range(dense + lane(), gradient.shape[0], lanes()):
        over_pivots[effect] = gradient[effect] / pivots[effect]
        gradient[effect] = gradient[effect] / math.sqrt(pivots[effect])
    barrier()
    _subtract_through_groups(overlap, work, c, side, over_pivots, gradient)
    solve_upper_transposed(work.factor[c, side], gradient)


@leaf
def _set_group_means(overlap: Record, work: Record, c: int, side: int, effects: Array, means: Array) -> None:
    """Given the dense effects. They go where the groups stand among the effects, each by the lane that will read it."""
    normal = work.normal[c, side]
    dense = work.factor.shape[2]
    groups = work.scaled.shape[1]
    cross = work.cross[c, _own(work, side)]
    for group in range(lane(), groups, lanes()):
        total = 0.0
        for pair in range(index_at(overlap.group_starts, group), index_at(overlap.group_starts, group + 1)):
            total += cross[pair] * effects[index_at(overlap.effect, pair)]
        means[dense + group] = total
    for i in range(overlap.leading):
        leading = work.leading[c, _own(work, side), i]
        effect = effects[i]
        for group in range(lane(), groups, lanes()):
            means[dense + group] = means[dense + group] + leading[group] * effect
    for place in range(dense + lane(), dense + groups, lanes()):
        means[place] = normal[CENTRE, place] - means[place] / normal[PIVOT, place]


@leaf
def _subtract_through_groups(overlap: Record, work: Record, c: int, side: int, source: Array, target: Array) -> None:
    """From the target's dense part, Cᵀ times the source's part for the groups."""
    dense = work.factor.shape[2]
    leading = work.leading[c, _own(work, side)]
    cross = work.cross[c, _own(work, side)]
    for i in range(overlap.leading):
        put(target, i, target[i] - dot(leading[i], source[dense:], work.scaled.shape[1]))
    for i in range(overlap.leading + lane(), dense, lanes()):
        total = 0.0
        for place in range(index_at(overlap.effect_starts, i), index_at(overlap.effect_starts, i + 1)):
            pair = index_at(overlap.by_effect, place)
            total += cross[pair] * source[dense + index_at(overlap.group, pair)]
        target[i] = target[i] - total
    barrier()


@leaf
def _eliminate_groups(data: Record, overlap: Record, work: Record, c: int, side: int) -> None:
    """The upper triangle of gram − Cᵀ C / pivots."""
    gram = data.gram[c]
    pivots = work.normal[c, side, PIVOT]
    reduced = work.reduced[c, side]
    by_effect = work.leading[c, _own(work, side)]
    by_group = work.leading_by_group[c, _own(work, side)]
    cross = work.cross[c, _own(work, side)]
    scaled = work.scaled[c]
    dense = gram.shape[0]
    groups = data.diagonal.shape[1]
    for i in range(overlap.leading):
        for group in range(lane(), groups, lanes()):
            scaled[group] = by_effect[i, group] / pivots[dense + group]
        for j in range(i + 1):
            put(reduced[j], i, gram[j, i] - dot(scaled, by_effect[j], groups))
    # A lane takes the whole of a later effect's row, and then moves the leading part to the upper triangle.
    for i in range(overlap.leading + lane(), dense, lanes()):
        row = reduced[i]
        for j in range(dense):
            row[j] = gram[i, j]
        for place in range(index_at(overlap.effect_starts, i), index_at(overlap.effect_starts, i + 1)):
            pair = index_at(overlap.by_effect, place)
            own = index_at(overlap.group, pair)
            multiple = cross[pair] / pivots[dense + own]
            leading = by_group[own]
            for j in range(overlap.leading):
                row[j] = row[j] - multiple * leading[j]
            for later in range(pair, index_at(overlap.group_starts, own + 1)):
                column = index_at(overlap.effect, later)
                row[column] = row[column] - multiple * cross[later]
        for j in range(overlap.leading):
            reduced[j, i] = row[j]
    barrier()
