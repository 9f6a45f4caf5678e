"""The Chinese restaurant franchise's tables, and what is drawn given their number. The lanes share the components."""

import math
from typing import Any

from torchbnp.models.mixture.ops.featured.reference import MOST_REJECTIONS, WALK_STEP, Features
from torchbnp.ops.primitives.arithmetic.fused import log_rising, one_if
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lane_sum, lanes
from torchbnp.ops.primitives.lanes.fused import put, sums_before, total_of
from torchbnp.ops.primitives.random.cpu import following, normal, uniform
from torchbnp.ops.primitives.random.fused import accepts, log_gamma, poisson
from torchbnp.ops.runtime.jit import Array, Index, Key, kernel, leaf
from torchbnp.ops.runtime.shares import Share
from torchbnp.ops.weights.dirichlet_sticks.reference import Pieces


def set_tables(
    share: Share, key: Any, sums: Any, features: Features, renormalised: bool, pieces: Pieces, concentration: Any,
    tables: Any,
) -> None:  # fmt: skip
    given = features.group_sizes, *features.group_prior, renormalised
    share.launch(tables_kernel, key, sums, *given, *pieces, concentration, tables)


@kernel
def tables_kernel(
    first: Index, count: int, key: Array, sums: Array, sizes: Array, prior_shape: float, prior_rate: float,
    renormalised: bool, log_masses: Array, edge: Array, rejections: Array, concentration: Array, tables: Array,
) -> None:  # fmt: skip
    for c in range(first, first + count):
        log_total = math.log(-math.expm1(edge[c])) if renormalised else 0.0
        alpha = concentration[c]
        _draw_tables(key[c], sums[c], sizes.shape[1], math.log(alpha) - log_total, log_masses[c], tables[c])
        total = total_of(tables[c], tables.shape[1])
        if prior_rate > 0.0:
            put(concentration, c, _walked(following(key[c], 1), alpha, prior_shape + total, prior_rate, sizes[0]))
        if renormalised:
            mean = math.exp(log_gamma(following(key[c], 2), 0, total) + edge[c] - log_total)
            put(rejections, c, poisson(following(key[c], 4), 0, mean) if mean < MOST_REJECTIONS else mean)


@leaf
def _draw_tables(key: Key, counts: Array, groups: int, log_scale: float, log_masses: Array, tables: Array) -> None:
    """Rows are numbered by component and then by group, and each has its own random number."""
    components = tables.shape[0]
    for k in range(lane(), components, lanes()):
        rows = 0.0
        for g in range(groups):
            rows += counts[g, k]
        tables[k] = rows
    sums_before(tables, components, tables)
    for k in range(lane(), components, lanes()):
        row = int(tables[k])
        shape = math.exp(log_scale + log_masses[k])
        opened = 0.0
        for g in range(groups):
            for earlier in range(int(counts[g, k])):
                opened += one_if(earlier == 0 or uniform(key, row + earlier) * (shape + float(earlier)) < shape)
            row += int(counts[g, k])
        tables[k] = opened
    barrier()


@leaf
def _walked(key: Key, alpha: float, power: float, rate: float, sizes: Array) -> float:
    """On the logarithm, under the density α^power × exp(−rate × α) × Π_g Γ(α) / Γ(α + n_g)."""
    step = WALK_STEP * normal(key, 0)
    proposed = alpha * math.exp(step)
    seatings = 0.0
    for g in range(lane(), sizes.shape[0], lanes()):
        seatings += log_rising(alpha, sizes[g]) - log_rising(proposed, sizes[g])
    log_ratio = power * step - rate * (proposed - alpha) + lane_sum(seatings)
    return proposed if accepts(key, 1, log_ratio) else alpha
