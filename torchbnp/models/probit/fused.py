"""`ParametricKernel`'s sweeps as one kernel. A function follows the method of its name."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbnp.base.named import Named
from torchbnp.models.probit.fused_atoms import (
    PRECISION,
    SPARE,
    WHITENING,
    coefficient_prior,
    draw_coefficients,
    draw_errors,
    set_to_errors,
)
from torchbnp.ops.primitives.lanes.cpu import barrier, dot, lane, lane_sum, lanes
from torchbnp.ops.primitives.lanes.fused import copy_line, put, sum_by_label
from torchbnp.ops.primitives.normal.cpu import log_normal_mass, truncated_normal_quantile
from torchbnp.ops.primitives.random.cpu import following, normal, uniform
from torchbnp.ops.primitives.random.fused import accepts
from torchbnp.ops.rows.latents.cpu import rough_log_mass, rough_quantile
from torchbnp.ops.runtime.constants import integers
from torchbnp.ops.runtime.jit import Array, Index, Key, Record, kernel, leaf
from torchbnp.ops.runtime.shares import lane_scratch, launch_chains, scratch

MOST_COEFFICIENTS = 60  # beyond this, matrix products are faster than the kernel's loops
CENTRE, LOWER, UPPER, CHANCE, RESULT = range(5)  # of `work.rows`
PROPOSED, COUNT, CURRENT, MOVED = range(4)  # of `work.by_level`


class Data(NamedTuple):
    terms: Tensor  # (term, row)
    lower: Tensor  # (1 or chain, outcome, row)
    upper: Tensor
    levels: Tensor  # likewise, of use where the cut-offs are free
    sizes: Tensor  # each outcome's number of levels if they are, 0 if it is otherwise latent, and −1 if it is not
    outcome: Tensor  # of each coefficient
    term: Tensor
    df: float
    fixed: Tensor
    scale: Tensor  # (chain, outcome, outcome)
    prior: Tensor  # the coefficients' precision, and below it their shift: (chain, coefficient + 1, coefficient)


class Work(NamedTuple):
    coefficients: Tensor  # (chain, coefficient)
    errors: Tensor  # (chain, matrix, outcome, outcome)
    values: Tensor  # (chain, outcome, row)
    moments: Tensor  # (chain, term + outcome, term + outcome)
    edges: Tensor  # of the levels, from −∞ to ∞: (chain, outcome, most levels + 1)
    accepted: Tensor  # (chain, 1)
    rows: Tensor  # (chain, line, row)
    by_level: Tensor  # (chain, line, most levels + 1)
    partial: Tensor
    to_errors: Tensor  # (chain, outcome, term + outcome)
    system: Tensor  # (chain, coefficient, coefficient)


def sweeps(model: Any, key: Tensor, state: Any, count: int) -> tuple[Any, Named]:
    data, members = _data_of(model, state.base), state.members
    (_, outcomes, rows), size, width = members.values.shape, len(data.term), max([2, *model.sizes.values()]) + 1
    edges = members.values.new_full((len(key), outcomes, width), math.inf)
    edges[:, :, 0].neg_()
    for outcome, cutoffs in state.cutoffs.items():
        edges[:, outcome, 1 : model.sizes[outcome]] = cutoffs
    work = Work(
        coefficients=state.atoms["means"][:, 0].contiguous().clone(),
        errors=state.atoms["whitening"].repeat(1, 3, 1, 1),
        values=members.values.contiguous().clone(),
        moments=members.statistics["moments"][:, 0].contiguous().clone(),
        edges=edges,
        accepted=edges.new_zeros(len(key), 1),
        rows=scratch(key, 5, rows),
        by_level=scratch(key, 4, width),
        partial=lane_scratch(key, width),
        to_errors=scratch(key, outcomes, len(data.terms) + outcomes),
        system=scratch(key, size, size),
    )
    launch_chains(_sweeps_kernel, key, count, data, work, size=count * outcomes * rows)
    moved = replace(
        state,
        atoms={"means": work.coefficients[:, None], "whitening": work.errors[:, WHITENING, None]},
        cutoffs={outcome: edges[:, outcome, 1:levels] for outcome, levels in model.sizes.items()},
        members=replace(members, values=work.values, statistics={"moments": work.moments[:, None]}),
    )
    return moved, {"cutoffs": work.accepted[:, 0] / (count * len(model.sizes))} if model.sizes else {}


def _data_of(model: Any, base: Any) -> Data:
    family = model.family
    rows, layout, covariances = family.rows, family.layout, family.covariances
    any_levels = next(iter(model.levels.values()), rows.group[None])
    levels = torch.stack([model.levels.get(outcome, any_levels) for outcome in range(layout.outcomes)], 1)
    kinds = {column - layout.terms: 0 for column in rows.latent_columns} | model.sizes
    sizes = integers(tuple(kinds.get(outcome, -1) for outcome in range(layout.outcomes)), levels.device)
    return Data(
        family.design, rows.lower[:, layout.terms :], rows.upper[:, layout.terms :], levels, sizes, layout.outcome,
        layout.term, float(covariances.df), covariances.fixed, base.scale, coefficient_prior(base),
    )  # fmt: skip


@kernel
def _sweeps_kernel(first: Index, chains: int, keys: Array, count: int, data: Record, work: Record) -> None:
    for c in range(first, first + chains):
        key = keys[c]
        for _ in range(count):
            if lane() == 0:
                _draw_atoms(key, data, work, c)
            barrier()
            key = following(key, 2)
            for outcome in range(data.sizes.shape[0]):
                if data.sizes[outcome] >= 0:
                    root = _set_centres(data, work, c, outcome)
                    if data.sizes[outcome] > 0:
                        key = _move_cutoffs(key, data, work, c, outcome, root)
                    _draw_latents(key, data, work, c, outcome, root)
                    _tally(data, work, c, outcome)
                    key = following(key, 1)


@leaf
def _draw_atoms(key: Key, data: Record, work: Record, c: int) -> None:
    """By one lane. Takes two keys."""
    errors = work.errors[c]
    moments = work.moments[c]
    to_errors = work.to_errors[c]
    coefficients = work.coefficients[c]
    df = data.df + float(data.terms.shape[1])
    set_to_errors(data.outcome, data.term, coefficients, to_errors)
    draw_errors(
        key, 0, 1, df, data.scale[c], data.fixed, moments, to_errors, errors[SPARE], errors[WHITENING],
        errors[PRECISION],
    )  # fmt: skip
    draw_coefficients(
        following(key, 1), 0, data.outcome, data.term, data.prior[c], moments, errors[PRECISION], work.system[c],
        coefficients,
    )  # fmt: skip
    set_to_errors(data.outcome, data.term, coefficients, to_errors)


@leaf
def _set_centres(data: Record, work: Record, c: int, outcome: int) -> float:
    """Of the outcome given the others. Returns the reciprocal of its standard deviation."""
    terms = data.terms.shape[0]
    precision = work.errors[c, PRECISION, outcome]
    centres = work.rows[c, CENTRE]
    for row in range(lane(), centres.shape[0], lanes()):
        centres[row] = 0.0
    for column in range(terms + precision.shape[0]):
        slope = 0.0
        for j in range(precision.shape[0]):
            slope -= precision[j] * work.to_errors[c, j, column] / precision[outcome]
        if column < terms:
            _add(centres, data.terms[column], slope)
        elif column != terms + outcome:
            _add(centres, work.values[c, column - terms], slope)
    return math.sqrt(precision[outcome])


@leaf
def _add(target: Array, source: Array, factor: float) -> None:
    for row in range(lane(), target.shape[0], lanes()):
        target[row] = target[row] + factor * source[row]


@leaf
def _set_bounds(levels: Array, edges: Array, rows: Array) -> None:
    for row in range(lane(), levels.shape[0], lanes()):
        level = int(levels[row])
        rows[LOWER, row] = edges[max(level, 0)]
        rows[UPPER, row] = edges[level + 1 if level >= 0 else edges.shape[0] - 1]


@leaf
def _sum_by_level(levels: Array, edges: Array, work: Record, c: int, root: float, line: int) -> None:
    """The rows' log likelihoods."""
    _set_bounds(levels, edges, work.rows[c])
    lower = work.rows[c, LOWER]
    upper = work.rows[c, UPPER]
    centres = work.rows[c, CENTRE]
    result = work.rows[c, RESULT]
    for row in range(lane(), levels.shape[0], lanes()):
        result[row] = rough_log_mass((lower[row] - centres[row]) * root, (upper[row] - centres[row]) * root)
    for row in range(lane(), levels.shape[0], lanes()):
        if math.isnan(result[row]):
            result[row] = log_normal_mass((lower[row] - centres[row]) * root, (upper[row] - centres[row]) * root)
    sum_by_label(result, levels, levels.shape[0], work.partial[c], work.by_level[c, line])


@leaf
def _move_cutoffs(key: Key, data: Record, work: Record, c: int, outcome: int, root: float) -> Key:
    """Inner cut-off i is edge i + 2, between levels i + 1 and i + 2."""
    levels = data.levels[c % data.levels.shape[0], outcome]
    edges = work.edges[c, outcome]
    table = work.by_level[c]
    inner = data.sizes[outcome] - 3
    for row in range(lane(), levels.shape[0], lanes()):
        work.rows[c, RESULT, row] = 1.0
    sum_by_label(work.rows[c, RESULT], levels, levels.shape[0], work.partial[c], table[COUNT])
    _sum_by_level(levels, edges, work, c, root, CURRENT)
    moves = 0.0
    for parity in range(min(2, inner)):
        copy_line(edges, table[PROPOSED], edges.shape[0])
        for i in range(parity + 2 * lane(), inner, 2 * lanes()):
            step = 2.4 * math.sqrt(1.0 / (table[COUNT, i + 1] + 1.0) + 1.0 / (table[COUNT, i + 2] + 1.0))
            odds = (edges[i + 2] - edges[i + 1]) / (edges[i + 3] - edges[i + 2]) * math.exp(step * normal(key, i))
            table[PROPOSED, i + 2] = edges[i + 1] + odds / (1.0 + odds) * (edges[i + 3] - edges[i + 1])
        barrier()
        _sum_by_level(levels, table[PROPOSED], work, c, root, MOVED)
        for i in range(parity + 2 * lane(), inner, 2 * lanes()):
            new = table[PROPOSED, i + 2]
            gain = table[MOVED, i + 1] + table[MOVED, i + 2] - table[CURRENT, i + 1] - table[CURRENT, i + 2]
            gain += math.log((new - edges[i + 1]) * (edges[i + 3] - new))
            gain -= math.log((edges[i + 2] - edges[i + 1]) * (edges[i + 3] - edges[i + 2]))
            if accepts(following(key, 1), i, gain):
                edges[i + 2] = new
                table[CURRENT, i + 1] = table[MOVED, i + 1]
                table[CURRENT, i + 2] = table[MOVED, i + 2]
                moves += 1.0
        barrier()
        key = following(key, 2)
    put(work.accepted[c], 0, work.accepted[c, 0] + lane_sum(moves) / float(inner))
    return key


@leaf
def _draw_latents(key: Key, data: Record, work: Record, c: int, outcome: int, root: float) -> None:
    lower = work.rows[c, LOWER]
    upper = work.rows[c, UPPER]
    centres = work.rows[c, CENTRE]
    chances = work.rows[c, CHANCE]
    result = work.rows[c, RESULT]
    values = work.values[c, outcome]
    rows = values.shape[0]
    if data.sizes[outcome] > 0:
        _set_bounds(data.levels[c % data.levels.shape[0], outcome], work.edges[c, outcome], work.rows[c])
    else:
        copy_line(data.lower[c % data.lower.shape[0], outcome], lower, rows)
        copy_line(data.upper[c % data.upper.shape[0], outcome], upper, rows)
    start = (data.terms.shape[0] + outcome) * rows
    for row in range(lane(), rows, lanes()):
        chances[row] = uniform(key, start + row)
    for row in range(lane(), rows, lanes()):
        result[row] = rough_quantile(
            (lower[row] - centres[row]) * root, (upper[row] - centres[row]) * root, chances[row]
        )
    for row in range(lane(), rows, lanes()):
        if math.isnan(result[row]):
            ends = (lower[row] - centres[row]) * root
            result[row] = truncated_normal_quantile(ends, (upper[row] - centres[row]) * root, chances[row])
    spread = 1.0 / root
    for row in range(lane(), rows, lanes()):
        values[row] = min(max(centres[row] + result[row] * spread, lower[row]), upper[row])


@leaf
def _tally(data: Record, work: Record, c: int, outcome: int) -> None:
    """The moments in which the outcome has a part."""
    terms = data.terms.shape[0]
    values = work.values[c, outcome]
    for column in range(work.moments.shape[1]):
        total = 0.0
        if column < terms:
            total = dot(values, data.terms[column], values.shape[0])
        else:
            total = dot(values, work.values[c, column - terms], values.shape[0])
        if lane() == 0:
            work.moments[c, terms + outcome, column] = total
            work.moments[c, column, terms + outcome] = total
