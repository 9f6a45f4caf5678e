"""`split_or_merge` as two kernels: one proposes, and one decides. The weights give their part of the ratio between.

The lanes share the rows, and then the three groups.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.base.named import Named
from torchbnp.components.bases import ConjugateBase, IndependentBase
from torchbnp.components.covariances import CovariancePrior, covariance_of
from torchbnp.components.family import Members, SplitGain
from torchbnp.components.fused_group_evidence import Base, Groups, draw_group, summarise
from torchbnp.components.split_merge import BOTH, FIRST, REFINEMENTS, SECOND
from torchbnp.ops.primitives.arithmetic.fused import log_sigmoid, one_if
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lane_sum, lanes
from torchbnp.ops.primitives.matrices.fused import copy_matrix, factorise, solve_lower
from torchbnp.ops.primitives.random.cpu import following, uniform
from torchbnp.ops.primitives.random.fused import accepts
from torchbnp.ops.runtime.jit import Array, Index, Record, inline, kernel, leaf
from torchbnp.ops.runtime.shares import copy_of, lane_scratch, launch_chains, scratch

ODDS, WORK = 3, 4  # the lines of `rows` after each group's shares


class Mixture(NamedTuple):
    labels: Tensor
    counts: Tensor
    totals: Tensor
    scatter: Tensor
    means: Tensor
    whitening: Tensor


class Proposal(NamedTuple):
    rows: Tensor  # (chain, line, row)
    slots: Tensor  # (chain, 2)
    apart: Tensor  # the counts either way: (chain, component)
    joined: Tensor
    log_ratio: Tensor  # of the split, but for the weights' part
    sign: Tensor  # 1 for a split, −1 for a merge, and 0 for a split that finds no empty component


def split_or_merge(
    key: Tensor, means: IndependentBase | ConjugateBase, covariances: CovariancePrior, hyper: Any, scale: Tensor,
    atoms: Named, members: Members, split_gain: SplitGain,
) -> tuple[Named, Members, Tensor]:  # fmt: skip
    values, (_, size, rows), components = members.values, members.values.shape, members.counts.shape[1]
    if isinstance(means, ConjugateBase):
        of_means = hyper.centre, torch.zeros_like(scale), 1 / hyper.shrinkage
    else:
        of_means = hyper.intercept, covariance_of(hyper.whitening), key.new_zeros(len(key), dtype=scale.dtype)
    base = Base(*of_means, scale, covariances.fixed, float(covariances.df))
    parts = members.labels, members.counts, members.statistics["totals"], members.statistics["scatter"]
    mixture = Mixture(*map(copy_of, (*parts, atoms["means"], atoms["whitening"])))
    square = size, size
    groups = Groups(
        *(scratch(key, 3, *shape) for shape in [(), (size,), square, (size,), square, *[square] * 4, (2, size)])
    )
    counts = scratch(key, components), scratch(key, components)
    proposal = Proposal(scratch(key, 5, rows), scratch(key, 2, dtype=torch.int64), *counts, scratch(key), scratch(key))
    launch_chains(propose_kernel, key, values, base, mixture, groups, lane_scratch(key, size), proposal, size=rows)
    accepted, gain = scratch(key), split_gain(proposal.apart, proposal.joined)
    launch_chains(decide_kernel, key, gain, proposal, groups, mixture, accepted, size=1)
    moved = Members(values, mixture.labels, mixture.counts, {"totals": mixture.totals, "scatter": mixture.scatter})
    return {"means": mixture.means, "whitening": mixture.whitening}, moved, accepted


@kernel
def propose_kernel(
    first: Index, count: int, keys: Array, values: Array, base: Record, mixture: Record, groups: Record, points: Array,
    proposal: Record,
) -> None:  # fmt: skip
    length = values.shape[2]
    for c in range(first, first + count):
        key = keys[c]
        labels = mixture.labels[c]
        rows = proposal.rows[c]
        anchor = int(uniform(key, length + 2) * float(length))
        other = (anchor + 1 + int(uniform(key, length + 1) * float(length - 1))) % length
        splits = labels[anchor] == labels[other]
        for row in range(lane(), length, lanes()):
            rows[BOTH, row] = one_if(labels[row] == labels[anchor] or labels[row] == labels[other])
        _guide(values[c], anchor, other, base, groups, c, points[c, lane()], rows)

        log_ratio = 0.0
        for row in range(lane(), length, lanes()):
            if rows[BOTH, row] > 0.0:
                is_second = labels[row] == labels[other]
                if splits:
                    is_second = accepts(key, row, log_sigmoid(rows[ODDS, row]))
                log_ratio -= log_sigmoid(rows[ODDS, row] if is_second else -rows[ODDS, row])
                rows[SECOND, row] = one_if(is_second)
                rows[FIRST, row] = one_if(not is_second)
        for group in range(3):
            summarise(values[c], rows[group], rows[WORK], groups, c, group)
        for group in range(lane(), 3, lanes()):
            own = int(labels[other if group == SECOND else anchor])
            copy_matrix(mixture.whitening[c, own], groups.whitening[c, group], values.shape[1])
            evidence = draw_group(following(key, 1), splits != (group == BOTH), base, groups, c, group)
            log_ratio += -evidence if group == BOTH else evidence
        log_ratio = lane_sum(log_ratio)
        if lane() == 0:
            proposal.log_ratio[c] = log_ratio
            _set_counts(int(labels[anchor]), int(labels[other]), mixture.counts[c], groups.counts[c], proposal, c)


@leaf
def _guide(
    values: Array, anchor: int, other: int, base: Record, groups: Record, c: int, point: Array, rows: Array
) -> None:
    """The log ODDS of the second side, for the rows of BOTH, from a two-normal fit that ignores their labels."""
    size = values.shape[0]
    for refinement in range(REFINEMENTS + 1):
        for row in range(lane(), values.shape[1], lanes()):
            odds = 0.0
            if row == anchor or row == other:
                odds = -math.inf if row == anchor else math.inf
            elif rows[BOTH, row] > 0.0 and refinement == 0:
                for i in range(size):
                    odds += 1e3 * ((values[i, row] - values[i, anchor]) ** 2 - (values[i, row] - values[i, other]) ** 2)
            elif rows[BOTH, row] > 0.0:
                odds = _log_fitted(values, row, groups, c, SECOND, point) - _log_fitted(
                    values, row, groups, c, FIRST, point
                )
            rows[ODDS, row] = odds
            rows[SECOND, row] = 1.0 / (1.0 + math.exp(-odds)) if rows[BOTH, row] > 0.0 else 0.0
            rows[FIRST, row] = rows[BOTH, row] - rows[SECOND, row]
        for side in range(2 if refinement < REFINEMENTS else 0):
            summarise(values, rows[side], rows[WORK], groups, c, side)
            if lane() == 0:
                _fit_side(base, groups, c, side)
        barrier()


@leaf
def _fit_side(base: Record, groups: Record, c: int, side: int) -> None:
    """The factor of (D + scatter) / (df + count). Its log peak waits in the place of its first mean."""
    factor = groups.factor[c, side]
    size = factor.shape[0]
    for i in range(size):
        for j in range(size):
            factor[i, j] = (base.scale[c, i, j] + groups.scatter[c, side, i, j]) / (base.df + groups.counts[c, side])
    factorise(factor, size)
    peak = math.log(groups.counts[c, side])
    for i in range(size):
        peak += math.log(factor[i, i])
    groups.means[c, side, 0] = peak


@inline
def _log_fitted(values: Array, row: int, groups: Record, c: int, side: int, point: Array) -> float:
    for i in range(values.shape[0]):
        point[i] = values[i, row] - groups.centres[c, side, i]
    solve_lower(groups.factor[c, side], point, values.shape[0])
    total = groups.means[c, side, 0]
    for i in range(values.shape[0]):
        total -= point[i] ** 2 / 2.0
    return total


@leaf
def _set_counts(first: int, second: int, counts: Array, sizes: Array, proposal: Record, c: int) -> None:
    """A split gives its second side to the first of the emptiest components."""
    emptiest = 0
    for k in range(counts.shape[0]):
        emptiest = k if counts[k] < counts[emptiest] else emptiest
        proposal.apart[c, k] = counts[k]
        proposal.joined[c, k] = counts[k]
    slot = emptiest if first == second else second
    proposal.sign[c] = one_if(counts[emptiest] == 0.0) if first == second else -1.0
    proposal.slots[c, FIRST] = np.int64(first)
    proposal.slots[c, SECOND] = np.int64(slot)
    proposal.apart[c, first] = sizes[FIRST]
    proposal.apart[c, slot] = sizes[SECOND]
    proposal.joined[c, first] = sizes[BOTH]
    proposal.joined[c, slot] = 0.0


@kernel
def decide_kernel(
    first: Index,
    count: int,
    keys: Array,
    gain: Array,
    proposal: Record,
    groups: Record,
    mixture: Record,
    accepted: Array,
) -> None:
    length = mixture.labels.shape[1]
    for c in range(first, first + count):
        sign = proposal.sign[c]
        moves = sign != 0.0 and accepts(keys[c], length, sign * (proposal.log_ratio[c] + gain[c]))
        for row in range(lane(), length if moves else 0, lanes()):
            if proposal.rows[c, SECOND, row] > 0.0:
                mixture.labels[c, row] = proposal.slots[c, SECOND if sign > 0.0 else FIRST]
        for side in range(lane(), 2 if moves else 0, lanes()):
            share = one_if(sign > 0.0 or side == FIRST)
            _place(groups, c, side if sign > 0.0 else BOTH, share, mixture, int(proposal.slots[c, side]))
        if lane() == 0:
            accepted[c] = one_if(moves)


@leaf
def _place(groups: Record, c: int, group: int, share: float, mixture: Record, k: int) -> None:
    """With a `share` of 0, component k gets the atom and no rows. The scatter is about the new mean."""
    centre = groups.centres[c, group]
    mean = groups.means[c, group]
    count = groups.counts[c, group]
    mixture.counts[c, k] = share * count
    copy_matrix(groups.whitening[c, group], mixture.whitening[c, k], mean.shape[0])
    for i in range(mean.shape[0]):
        mixture.means[c, k, i] = mean[i]
        mixture.totals[c, k, i] = share * count * centre[i]
        for j in range(mean.shape[0]):
            offsets = count * (centre[i] - mean[i]) * (centre[j] - mean[j])
            mixture.scatter[c, k, i, j] = share * (groups.scatter[c, group, i, j] + offsets)
