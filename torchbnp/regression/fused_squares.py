"""The log likelihood of a normal response, without a visit to the rows.

Its quadratic is exact. So if S is the residuals' weighted sum of squares at some anchor u₀, that at any effects u is
    S − 2 shiftᵀ(u − u₀) + (u − u₀)ᵀ G (u + u₀),
where G is the quadratic's matrix. Its terms cancel when the fit is almost perfect, and the rows must then be
visited after all.
"""

from torchbnp.ops.primitives.lanes.cpu import barrier, dot, lane, lane_sum, lanes
from torchbnp.ops.primitives.lanes.fused import copy_line, put
from torchbnp.ops.runtime.jit import Array, Record, inline, leaf
from torchbnp.regression.families.gaussian import normal_fit, squares_of
from torchbnp.regression.fused_algebra import index_at
from torchbnp.regression.fused_families import spread_of
from torchbnp.regression.fused_layout import (
    ANCHOR,
    DIFFERENCE,
    GAUSSIAN,
    KNOWN_VARIANCE,
    PREDICTOR,
    SHIFT,
    SUM,
    TERMS,
)

RESIDUAL, FITTED = range(2)  # of `work.anchor_squares`
MOST_CANCELLED = 1e10  # the fitted values' squares over the errors' variance; the error is then about 10⁻⁶


@inline
def is_quadratic(data: Record) -> bool:
    return data.family == GAUSSIAN or data.family == KNOWN_VARIANCE


@leaf
def set_anchor(data: Record, work: Record, c: int) -> None:
    """At the present effects, whose predictor is in `work.rows`."""
    lines = data.lines[c % data.lines.shape[0]]
    copy_line(work.effects[c], work.vectors[c, ANCHOR], work.effects.shape[1])
    put(work.anchor_squares[c], RESIDUAL, squares_of(lines, work.rows[c, PREDICTOR], work.rows[c, TERMS]))
    put(work.anchor_squares[c], FITTED, abs(dot(work.vectors[c, SHIFT], work.effects[c], work.effects.shape[1])))


@inline
def is_precise(data: Record, work: Record, c: int) -> bool:
    return work.anchor_squares[c, FITTED] < MOST_CANCELLED * spread_of(data, work, c) ** 2


@leaf
def quadratic_fit(data: Record, overlap: Record, work: Record, c: int, effects: Array) -> float:
    anchor = work.vectors[c, ANCHOR]
    difference = work.vectors[c, DIFFERENCE]
    total = work.vectors[c, SUM]
    size = effects.shape[0]
    for effect in range(lane(), size, lanes()):
        difference[effect] = effects[effect] - anchor[effect]
        total[effect] = effects[effect] + anchor[effect]
    barrier()
    squares = work.anchor_squares[c, RESIDUAL] - 2.0 * dot(work.vectors[c, SHIFT], difference, size)
    squares += _product(data, overlap, c, difference, total)
    return normal_fit(squares, work.rows.shape[2], spread_of(data, work, c))


@leaf
def _product(data: Record, overlap: Record, c: int, left: Array, right: Array) -> float:
    """leftᵀ G right, block by block."""
    dense = data.gram.shape[1]
    groups = data.diagonal.shape[1]
    own = 0.0
    for i in range(lane(), dense, lanes()):
        for j in range(dense):
            own += left[i] * data.gram[c, i, j] * right[j]
    for group in range(lane(), groups, lanes()):
        place = dense + group
        own += left[place] * data.diagonal[c, group] * right[place]
        for step in range(data.ancestors.shape[1]):
            ancestor = int(data.ancestors[group, step])
            if ancestor >= 0:
                own += data.links[c, group, step] * _both_ways(left, right, place, dense + ancestor)
        for pair in range(index_at(overlap.group_starts, group), index_at(overlap.group_starts, group + 1)):
            own += data.cross[c, pair] * _both_ways(left, right, place, index_at(overlap.effect, pair))
    total = lane_sum(own)
    for i in range(overlap.leading):
        total += left[i] * dot(data.leading[c, i], right[dense:], groups)
        total += right[i] * dot(data.leading[c, i], left[dense:], groups)
    return total


@inline
def _both_ways(left: Array, right: Array, first: int, second: int) -> float:
    return left[first] * right[second] + left[second] * right[first]
