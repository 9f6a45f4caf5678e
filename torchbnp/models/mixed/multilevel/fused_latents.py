"""An ordinal response's cut-offs and stretch, and any latent values. The lanes share the rows, or the cut-offs."""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchbnp.models.mixed.fused_block import OLD
from torchbnp.models.mixed.multilevel.cutoffs import MEAN_GAP, WIDEST, WIDEST_STRETCH
from torchbnp.ops.primitives.arithmetic.fused import one_if
from torchbnp.ops.primitives.lanes.cpu import barrier, dot, lane, lane_sum, lanes
from torchbnp.ops.primitives.lanes.fused import add_to, copy_line, put, sum_by_label, total_of
from torchbnp.ops.primitives.normal.cpu import log_normal_mass, truncated_normal_quantile
from torchbnp.ops.primitives.random.cpu import following, normal, uniform
from torchbnp.ops.primitives.random.fused import accepts
from torchbnp.ops.rows.labels import sum_by_label as plain_sum_by_label
from torchbnp.ops.rows.latents.cpu import rough_log_mass, rough_quantile
from torchbnp.ops.runtime.jit import Array, Index, Key, Record, kernel, leaf, vectorise
from torchbnp.ops.runtime.shares import lane_scratch, scratch
from torchbnp.zero_mean.fused_normal import WHITENING

CUTOFFS, STRETCH = range(2)  # of `accepted`
FITTED, LOWER, UPPER, CHANCE, RESULT = range(5)  # of `lines`
CURRENT, PROPOSED = range(2)  # of `by_level`


class Shared(NamedTuple):
    """What the launches of a sweep have in common. The shapes leave out the chain, which comes first."""

    coefficients: Tensor  # as in `Work`
    latent: Tensor  # (row,)
    of_effects: Tensor  # all the factors' part in each row's fit
    edges: Tensor  # the cut-offs, between −∞ and ∞
    stretch: Tensor  # by which each factor must multiply its effects and their law, before its own turn: (1,)
    stiffness: Tensor  # each factor's against that; see `stiffness_of`: (factor,)
    degrees: float  # the sum of their scale_df, over all their terms
    accepted: Tensor  # (move,)


class Latents(NamedTuple):
    level_count: int
    fixed: Tensor  # (term, row)
    constant: Tensor
    coefficient_sd: float
    levels: Tensor  # (1 or chain, row), like the next two
    lower: Tensor
    upper: Tensor
    level_rows: Tensor  # (1 or chain, level)
    lines: Tensor  # (chain, line, row)
    proposed: Tensor  # edges
    by_level: Tensor  # log likelihoods: (chain, 2, level)
    partial: Tensor  # (chain, lane, level)


def packed(model: Any, key: Tensor, cutoffs: Tensor) -> Latents:
    designs, rows, levels = model.designs[0], model.rows, cutoffs.shape[1] + 1
    return Latents(
        model.level_count, designs.fixed.T, designs.constant, float(model.coefficient_sd), model.levels,
        rows.lower[:, 0], rows.upper[:, 0], plain_sum_by_label(1.0, model.levels, levels),
        scratch(key, 5, len(designs.fixed)), scratch(key, levels + 1), scratch(key, 2, levels),
        lane_scratch(key, levels),
    )  # fmt: skip


@kernel
def latents_kernel(first: Index, chains: int, keys: Array, shared: Record, own: Record, errors: Record) -> None:
    for c in range(first, first + chains):
        key = keys[c]
        lines = own.lines[c]
        _set_fitted(shared, own, c)
        if own.level_count > 0:
            _sum_by_level(own, c, shared.edges[c], 1.0, CURRENT)
            if own.level_count > 2:
                _walk_cutoffs(key, shared, own, c, 0)
                _walk_cutoffs(following(key, 3), shared, own, c, 1)
                _zero_first_cutoff(shared, own, c)
                key = following(key, 6)
            _stretch(key, shared, own, c)
            key = following(key, 3)
            _set_bounds(own.levels[c % own.levels.shape[0]], shared.edges[c], lines[LOWER], lines[UPPER])
        else:
            copy_line(own.lower[c % own.lower.shape[0]], lines[LOWER], lines.shape[1])
            copy_line(own.upper[c % own.upper.shape[0]], lines[UPPER], lines.shape[1])
        _draw_latents(key, errors.matrices[c, WHITENING, 0, 0], lines, shared.latent[c])
        keep_key(keys, c, following(key, 1))


@leaf
def keep_key(keys: Array, c: int, key: Key) -> None:
    """For the next launch."""
    barrier()
    if lane() == 0:
        keys[c] = np.int64(key)


@leaf
def _set_fitted(shared: Record, own: Record, c: int) -> None:
    fitted = own.lines[c, FITTED]
    copy_line(shared.of_effects[c], fitted, fitted.shape[0])
    for term in range(own.fixed.shape[0]):
        coefficient = shared.coefficients[c, OLD, term]
        for row in range(lane(), fitted.shape[0], lanes()):
            fitted[row] = fitted[row] + coefficient * own.fixed[term, row]


@leaf
def _walk_cutoffs(key: Key, shared: Record, own: Record, c: int, parity: int) -> None:
    """One half of `cutoffs.walk`. Cut-off j is edge j + 1, between the levels j and j + 1."""
    edges = shared.edges[c]
    proposed = own.proposed[c]
    by_level = own.by_level[c]
    rows = own.level_rows[c % own.level_rows.shape[0]]
    count = own.level_count - 1
    copy_line(edges, proposed, count + 2)
    for j in range(parity + 2 * lane(), count, 2 * lanes()):
        spread = min(edges[j + 2] - edges[j], WIDEST) / math.sqrt(rows[j] + rows[j + 1] + 1.0)
        moved = edges[j + 1] + spread * (0.5 + 2.5 * uniform(key, j)) * normal(following(key, 1), j)
        if moved > edges[j] and moved < edges[j + 2]:
            proposed[j + 1] = moved
    barrier()
    _sum_by_level(own, c, proposed, 1.0, PROPOSED)

    terms = own.constant.shape[0]
    precision = dot(own.constant, own.constant, terms) / own.coefficient_sd**2
    pull = dot(shared.coefficients[c, OLD], own.constant, terms) / own.coefficient_sd**2
    moves = 0.0
    for j in range(parity + 2 * lane(), count, 2 * lanes()):
        step = proposed[j + 1] - edges[j + 1]
        gain = by_level[PROPOSED, j] + by_level[PROPOSED, j + 1] - by_level[CURRENT, j] - by_level[CURRENT, j + 1]
        gain -= one_if(j == count - 1) * step / MEAN_GAP
        gain += one_if(j == 0) * step * (1.0 / MEAN_GAP + pull - precision * step / 2.0)
        if step != 0.0 and accepts(following(key, 2), j, gain):
            edges[j + 1] = proposed[j + 1]
            by_level[CURRENT, j] = by_level[PROPOSED, j]
            by_level[CURRENT, j + 1] = by_level[PROPOSED, j + 1]
            moves += 1.0
    add_to(shared.accepted[c], CUTOFFS, lane_sum(moves) / float(count))


@leaf
def _zero_first_cutoff(shared: Record, own: Record, c: int) -> None:
    """It is taken off them all and off the intercept, which changes no row's likelihood."""
    amount = shared.edges[c, 1]
    barrier()
    for j in range(lane(), shared.edges.shape[1], lanes()):
        shared.edges[c, j] = shared.edges[c, j] - amount
    for term in range(lane(), own.constant.shape[0], lanes()):
        shared.coefficients[c, OLD, term] = shared.coefficients[c, OLD, term] - amount * own.constant[term]
    barrier()
    _set_fitted(shared, own, c)


@leaf
def _stretch(key: Key, shared: Record, own: Record, c: int) -> None:
    coefficients = shared.coefficients[c, OLD]
    terms = coefficients.shape[0]
    levels = own.level_count
    step = WIDEST_STRETCH ** uniform(key, 0) / math.sqrt(float(own.lines.shape[2])) * normal(following(key, 1), 0)
    factor = math.exp(step)
    _sum_by_level(own, c, shared.edges[c], factor, PROPOSED)
    of_rows = total_of(own.by_level[c, PROPOSED], levels) - total_of(own.by_level[c, CURRENT], levels)
    stiffness = total_of(shared.stiffness[c], shared.stiffness.shape[1])
    stiffness += dot(coefficients, coefficients, terms) / (2.0 * own.coefficient_sd**2)
    of_priors = -math.expm1(2.0 * step) * stiffness - (factor - 1.0) * shared.edges[c, levels - 1] / MEAN_GAP
    is_accepted = accepts(
        following(key, 2), 0, (float(terms + levels - 2) + shared.degrees) * step + of_priors + of_rows
    )
    put(shared.stretch[c], 0, factor if is_accepted else 1.0)
    if is_accepted:
        multiply_line(coefficients, factor)
        multiply_line(shared.edges[c], factor)
        multiply_line(shared.of_effects[c], factor)
        multiply_line(own.lines[c, FITTED], factor)
        add_to(shared.accepted[c], STRETCH, 1.0)


@leaf
def multiply_line(line: Array, factor: float) -> None:
    for index in range(lane(), line.shape[0], lanes()):
        line[index] = factor * line[index]
    barrier()


@leaf
def _set_bounds(levels: Array, edges: Array, lower: Array, upper: Array) -> None:
    for row in range(lane(), levels.shape[0], lanes()):
        lower[row] = edges[int(levels[row])]
        upper[row] = edges[int(levels[row]) + 1]


@leaf
def _sum_by_level(own: Record, c: int, edges: Array, factor: float, which: int) -> None:
    """The rows' log likelihoods, with everything on the latent scale multiplied by the factor."""
    levels = own.levels[c % own.levels.shape[0]]
    lines = own.lines[c]
    _set_bounds(levels, edges, lines[LOWER], lines[UPPER])
    _set_log_masses(lines[LOWER], lines[UPPER], lines[FITTED], factor, lines[RESULT])
    sum_by_label(lines[RESULT], levels, levels.shape[0], own.partial[c], own.by_level[c, which])


@leaf
def _set_log_masses(lower: Array, upper: Array, fitted: Array, factor: float, result: Array) -> None:
    vectorise()
    for row in range(lane(), result.shape[0], lanes()):
        result[row] = rough_log_mass((lower[row] - fitted[row]) * factor, (upper[row] - fitted[row]) * factor)
    for row in range(lane(), result.shape[0], lanes()):
        if math.isnan(result[row]):
            result[row] = log_normal_mass((lower[row] - fitted[row]) * factor, (upper[row] - fitted[row]) * factor)


@leaf
def _draw_latents(key: Key, root: float, lines: Array, latent: Array) -> None:
    """root: of the errors' precision."""
    lower = lines[LOWER]
    upper = lines[UPPER]
    fitted = lines[FITTED]
    chances = lines[CHANCE]
    result = lines[RESULT]
    for row in range(lane(), latent.shape[0], lanes()):
        chances[row] = uniform(key, row)
    for row in range(lane(), latent.shape[0], lanes()):
        result[row] = rough_quantile((lower[row] - fitted[row]) * root, (upper[row] - fitted[row]) * root, chances[row])
    for row in range(lane(), latent.shape[0], lanes()):
        if lower[row] == upper[row]:
            result[row] = 0.0
        elif math.isnan(result[row]):
            below = (lower[row] - fitted[row]) * root
            result[row] = truncated_normal_quantile(below, (upper[row] - fitted[row]) * root, chances[row])
    for row in range(lane(), latent.shape[0], lanes()):
        latent[row] = min(max(fitted[row] + result[row] / root, lower[row]), upper[row])
