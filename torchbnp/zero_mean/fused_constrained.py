"""`ConstrainedLaw` within a `fused` kernel. A function follows the method of its name, and returns the next key.

The flattened means are column after column, so entry i of component k is at i × components + k.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.components.fused_covariances import draw_from_factor, draw_scale, draw_scale_of_many
from torchbnp.distributions.settings import BetaPrior
from torchbnp.ops.atoms.wishart.fused import draw_one_whitening, draw_whitening_among
from torchbnp.ops.primitives.arithmetic.fused import log_sigmoid, one_if
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.primitives.lanes.fused import sum_by_label, total_of
from torchbnp.ops.primitives.matrices.fused import factorise, set_precision, solve_lower
from torchbnp.ops.primitives.random.cpu import following, uniform
from torchbnp.ops.primitives.random.fused import in_window, pick
from torchbnp.ops.rows.fused_choice import choose_labels, set_log_densities
from torchbnp.ops.runtime.constants import constant
from torchbnp.ops.runtime.jit import Array, Key, Record, inline, leaf
from torchbnp.ops.runtime.shares import copy_of, lane_scratch, scratch
from torchbnp.zero_mean.base import ZeroMeanLaw, ZeroMeanState
from torchbnp.zero_mean.constrained import CANDIDATES, ConstrainedLaw, geometric_weights

SCALE, SPREAD_SCALE, SPREAD, SPARE, OTHER_SPARE = range(5)  # of `matrices`
LARGEST, TOTAL, TARGET = range(3)  # of `lines`
MOST_MEANS = 40  # in all components; beyond this, LAPACK is faster than the kernel's loops


class Constrained(NamedTuple):
    """A `ZeroMeanState`, with its prior and its scratch. The shapes leave out the chain, which comes first."""

    means: Tensor  # (component, column)
    whitening: Tensor  # (component, column, column)
    matrices: Tensor  # (matrix, column, column)
    logit: Tensor  # of q: (1,)
    rank: Tensor  # (component,)
    counts: Tensor
    log_weights: Tensor
    precisions: Tensor  # as the whitening
    free: Tensor  # the z_j: (component − 1, column)
    labels: Tensor  # (row,)
    terms: Tensor  # (component, row)
    lines: Tensor  # (line, row)
    partial: Tensor  # (lane, component)
    sums: Tensor  # (component,)
    joint: Tensor  # the flattened means' likelihood, as its precision above its shift: (mean + 1, mean)
    orders: Tensor  # each candidate's component of each rank: (candidate, component)
    inverse_weights: Tensor  # of each rank, likewise
    systems: Tensor  # and its z_j's precision above their shift: (candidate, free + 1, free)
    targets: Tensor  # (candidate,)
    beta: Tensor  # q's prior, and then that of each Σ_j and of Ω. None has the chain
    degrees: Tensor  # df and scale_df: (2, 2)
    scale_means: Tensor  # (2, column)
    fixed: Tensor


def can_fuse(law: ZeroMeanLaw) -> bool:
    return (
        isinstance(law, ConstrainedLaw)
        and isinstance(law.probability, BetaPrior)
        and law.components * len(law.covariances.fixed) <= MOST_MEANS
    )


def packed(law: ConstrainedLaw, mix: ZeroMeanState, key: Tensor, rows: int) -> Constrained:
    assert isinstance(law.probability, BetaPrior)
    (_, components, size), hyper, priors = mix.means.shape, mix.hyper, (law.covariances, law.spread)
    free, means, candidates = (components - 1) * size, components * size, 2 * CANDIDATES
    matrices = [hyper["scale"], hyper["spread_scale"], hyper["spread"][:, 0], hyper["scale"], hyper["scale"]]
    return Constrained(
        means=copy_of(mix.means),
        whitening=copy_of(mix.whitening),
        matrices=torch.stack(matrices, 1),
        logit=copy_of(mix.weights.edge[:, None]),
        rank=copy_of(hyper["rank"]),
        counts=copy_of(mix.counts),
        log_weights=copy_of(mix.weights.log_masses),
        precisions=scratch(key, components, size, size),
        free=scratch(key, components - 1, size),
        labels=scratch(key, rows, dtype=torch.int64),
        terms=scratch(key, components, rows),
        lines=scratch(key, 3, rows),
        partial=lane_scratch(key, components),
        sums=scratch(key, components),
        joint=scratch(key, means + 1, means),
        orders=scratch(key, candidates, components, dtype=torch.int64),
        inverse_weights=scratch(key, candidates, components),
        systems=scratch(key, candidates, free + 1, free),
        targets=scratch(key, candidates),
        beta=constant((law.probability.a, law.probability.b), key.device),
        degrees=constant(tuple((each.df, each.scale_df) for each in priors), key.device),
        scale_means=torch.stack([each.scale_mean for each in priors]),
        fixed=law.covariances.fixed,
    )


def unpacked(mix: Constrained) -> ZeroMeanState:
    scale, spread_scale, spread = (mix.matrices[:, each] for each in (SCALE, SPREAD_SCALE, SPREAD))
    hyper = {"scale": scale, "spread_scale": spread_scale, "spread": spread[:, None], "rank": mix.rank}
    return ZeroMeanState(geometric_weights(mix.logit[:, 0], mix.rank), mix.means, mix.whitening, hyper, mix.counts)


@leaf
def update(key: Key, mix: Record, c: int, values: Array) -> Key:
    """values: (column, row). It ends by setting the `precisions`."""
    components = mix.means.shape[1]
    size = values.shape[0]
    own = mix.matrices[c]
    barrier()
    for k in range(components):
        set_log_densities(values, mix.means[c, k], mix.whitening[c, k], mix.lines[c, TOTAL], mix.terms[c, k])
    draw_labels(key, mix, c)
    _set_scatter(mix, c, values, mix.precisions[c])
    if lane() == 0:
        draw_scale_of_many(
            following(key, 1), mix.counts[c], mix.whitening[c], mix.degrees[0, 0], mix.degrees[0, 1],
            mix.scale_means[0], mix.fixed, own[SPARE], own[OTHER_SPARE], own[SCALE],
        )  # fmt: skip
        _draw_spread(following(key, 4), mix, c)
    barrier()
    for k in range(lane(), components, lanes()):
        scale = mix.precisions[c, k]
        for i in range(size):
            for j in range(i + 1):
                scale[i, j] = scale[i, j] + own[SCALE, i, j]
        df = mix.degrees[0, 0] + mix.counts[c, k]
        draw_whitening_among(following(key, 3), k, components, df, scale, mix.fixed, mix.whitening[c, k])
        set_precision(mix.whitening[c, k], mix.precisions[c, k], size)
    barrier()
    return following(key, 7)


@leaf
def draw_labels(key: Key, mix: Record, c: int) -> None:
    """From the weights, and each row's log likelihood in the `terms`. It also counts them."""
    terms = mix.terms[c]
    lines = mix.lines[c]
    rows = terms.shape[1]
    for k in range(terms.shape[0]):
        for row in range(lane(), rows, lanes()):
            terms[k, row] = terms[k, row] + mix.log_weights[c, k]
    choose_labels(key, terms, lines[LARGEST], lines[TOTAL], mix.labels[c])
    for row in range(lane(), rows, lanes()):
        lines[TARGET, row] = 1.0
    sum_by_label(lines[TARGET], mix.labels[c], rows, mix.partial[c], mix.counts[c])


@leaf
def draw_means(key: Key, mix: Record, c: int) -> Key:
    """From the likelihood in `joint`, whose shift the flattened means replace. Lanes share the candidates."""
    components = mix.means.shape[1]
    first = int(uniform(key, 0) * float(components - 1))
    spacing = 1.5 / math.sqrt(total_of(mix.counts[c], components) + 4.0)
    logit = mix.logit[c, 0]
    if lane() == 0:
        set_precision(mix.matrices[c, SPREAD], mix.matrices[c, SPARE], mix.means.shape[2])
    barrier()
    for candidate in range(lane(), 2 * CANDIDATES, lanes()):
        order = mix.orders[c, candidate]
        for k in range(components):
            rank = int(mix.rank[c, k])
            if candidate >= CANDIDATES:
                rank += int(rank == first) - int(rank == first + 1)
            order[rank] = np.int64(k)
        own = in_window(following(key, 1), 0, 1, logit, spacing, CANDIDATES, candidate % CANDIDATES)
        mix.targets[c, candidate] = _log_target(mix, c, candidate, own)
    barrier()
    chosen = pick(mix.targets[c], 2 * CANDIDATES, uniform(following(key, 2), 0))
    if lane() == 0:
        mix.logit[c, 0] = in_window(following(key, 1), 0, 1, logit, spacing, CANDIDATES, chosen % CANDIDATES)
        _draw_chosen(following(key, 3), mix, c, chosen)
    barrier()
    return following(key, 4)


@leaf
def log_first_weight(logit: float, components: int) -> float:
    """Each later rank has 1 − q times the weight of the one before."""
    total = 0.0
    for rank in range(components):
        total += math.exp(float(rank) * log_sigmoid(-logit))
    return -math.log(total)


@leaf
def set_log_weights(logit: float, rank: Array, log_weights: Array) -> None:
    """By one lane."""
    first = log_first_weight(logit, rank.shape[0])
    for k in range(rank.shape[0]):
        log_weights[k] = first + float(rank[k]) * log_sigmoid(-logit)


@leaf
def set_free(means: Array, log_weights: Array, rank: Array, free: Array) -> None:
    """z_j = Σ π μ over the ranks up to j. By one lane."""
    for j in range(free.shape[0]):
        for i in range(free.shape[1]):
            free[j, i] = 0.0
    for k in range(rank.shape[0]):
        weight = math.exp(log_weights[k])
        for j in range(int(rank[k]), free.shape[0]):
            for i in range(free.shape[1]):
                free[j, i] = free[j, i] + weight * means[k, i]


@leaf
def _set_scatter(mix: Record, c: int, values: Array, scatter: Array) -> None:
    """The lower triangle of each component's, about its mean."""
    labels = mix.labels[c]
    products = mix.lines[c, TARGET]
    for i in range(values.shape[0]):
        for j in range(i + 1):
            for row in range(lane(), values.shape[1], lanes()):
                mean = mix.means[c, int(labels[row])]
                products[row] = (values[i, row] - mean[i]) * (values[j, row] - mean[j])
            sum_by_label(products, labels, values.shape[1], mix.partial[c], mix.sums[c])
            for k in range(lane(), scatter.shape[0], lanes()):
                scatter[k, i, j] = mix.sums[c, k]
    barrier()


@leaf
def _draw_spread(key: Key, mix: Record, c: int) -> None:
    """Ω's Wishart scale, and then Ω given the z_j. By one lane, from three keys."""
    own = mix.matrices[c]
    free = mix.free[c]
    df = mix.degrees[1, 0]
    draw_scale(
        key, df, mix.degrees[1, 1], mix.scale_means[1], own[SPREAD], own[SPARE], own[OTHER_SPARE], own[SPREAD_SCALE]
    )
    set_free(mix.means[c], mix.log_weights[c], mix.rank[c], free)
    for i in range(free.shape[1]):
        for j in range(i + 1):
            total = own[SPREAD_SCALE, i, j]
            for place in range(free.shape[0]):
                total += free[place, i] * free[place, j]
            own[SPARE, i, j] = total
    draw_one_whitening(following(key, 2), df + float(free.shape[0]), own[SPARE], mix.fixed, own[SPREAD])


@leaf
def _log_target(mix: Record, c: int, candidate: int, logit: float) -> float:
    """Of q and the ranks, with the z_j integrated out. It leaves their factorised system."""
    order = mix.orders[c, candidate]
    inverse_weights = mix.inverse_weights[c, candidate]
    system = mix.systems[c, candidate]
    free = system.shape[1]
    first = log_first_weight(logit, order.shape[0])
    target = mix.beta[0] * log_sigmoid(logit) + mix.beta[1] * log_sigmoid(-logit)
    for rank in range(order.shape[0]):
        log_weight = first + float(rank) * log_sigmoid(-logit)
        inverse_weights[rank] = math.exp(-log_weight)
        target += mix.counts[c, int(order[rank])] * log_weight
    _set_system(mix.joint[c], mix.matrices[c, SPARE], order, inverse_weights, system)
    factorise(system, free)
    solve_lower(system, system[free], free)
    for a in range(free):
        target += 0.5 * system[free, a] ** 2 + math.log(system[a, a])  # the diagonal holds reciprocals
    return target


@leaf
def _set_system(joint: Array, spread_precision: Array, order: Array, inverse_weights: Array, system: Array) -> None:
    """z_j adds to the mean of rank j, and takes from that of rank j + 1, each over its weight."""
    size = spread_precision.shape[0]
    components = order.shape[0]
    for a in range(system.shape[1]):
        j = a // size
        adds = (a % size) * components + int(order[j])
        takes = (a % size) * components + int(order[j + 1])
        shift = joint[joint.shape[1]]
        system[system.shape[1], a] = inverse_weights[j] * shift[adds] - inverse_weights[j + 1] * shift[takes]
        for b in range(a + 1):
            of_adding = _along(joint[adds], order, inverse_weights, b // size, b % size)
            of_taking = _along(joint[takes], order, inverse_weights, b // size, b % size)
            prior = one_if(b // size == j) * spread_precision[a % size, b % size]
            system[a, b] = prior + inverse_weights[j] * of_adding - inverse_weights[j + 1] * of_taking


@inline
def _along(line: Array, order: Array, inverse_weights: Array, j: int, i: int) -> float:
    """A line over the flattened means, times their change with entry i of z_j."""
    start = i * order.shape[0]
    return inverse_weights[j] * line[start + int(order[j])] - inverse_weights[j + 1] * line[start + int(order[j + 1])]


@leaf
def _draw_chosen(key: Key, mix: Record, c: int, chosen: int) -> None:
    """The z_j, from which follow the means. By one lane."""
    components = mix.means.shape[1]
    size = mix.means.shape[2]
    system = mix.systems[c, chosen]
    free = system[system.shape[1]]
    draw_from_factor(key, system, free, system.shape[1])
    for rank in range(components):
        k = int(mix.orders[c, chosen, rank])
        mix.rank[c, k] = np.int64(rank)
        for i in range(size):
            after = free[rank * size + i] if rank < components - 1 else 0.0
            before = free[(rank - 1) * size + i] if rank > 0 else 0.0
            mix.means[c, k, i] = (after - before) * mix.inverse_weights[c, chosen, rank]
            mix.joint[c, components * size, i * components + k] = mix.means[c, k, i]
    set_log_weights(mix.logit[c, 0], mix.rank[c], mix.log_weights[c])
