"""`reference.draw_slopes`, in the components' new order. The lanes share the components."""

import math
from typing import Any

from torchbnp.components.grouped_kernel import SMALLEST_SHAPE
from torchbnp.models.mixture.ops.featured.reference import Features
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.primitives.lanes.fused import copy_line, log_total_of
from torchbnp.ops.primitives.random.fused import log_gamma
from torchbnp.ops.runtime.jit import Array, Index, Key, kernel, leaf
from torchbnp.ops.runtime.shares import Share


def set_slopes(
    share: Share, key: Any, sums: Any, order: Any, log_masses: Any, concentration: Any, features: Features, slopes: Any
) -> None:
    given = features.has_groups, features.block_ends, features.priors, features.scales
    share.launch(slopes_kernel, key, sums, order, log_masses, concentration, *given, slopes)


@kernel
def slopes_kernel(
    first: Index, count: int, key: Array, sums: Array, order: Array, log_masses: Array, concentration: Array,
    has_groups: bool, block_ends: Array, priors: Array, scales: Array, slopes: Array,
) -> None:  # fmt: skip
    components = order.shape[1]
    for c in range(first, first + count):
        if has_groups:
            log_scale = math.log(concentration[c]) - log_total_of(log_masses[c], 0, components)
            for g in range(int(block_ends[0, 0])):
                _draw_group(key[c], g, sums[c, g], order[c], log_scale, log_masses[c], slopes[c, g])
        else:
            copy_line(log_masses[c], slopes[c, 0], components)
        for block in range(1, block_ends.shape[1]):
            start = int(block_ends[0, block - 1])
            end = int(block_ends[0, block])
            _draw_block(
                key[c], start, end, sums[c], order[c], priors[c % len(priors)], scales[c % len(scales)], slopes[c]
            )


@leaf
def _draw_group(
    key: Key, g: int, counts: Array, order: Array, log_scale: float, log_masses: Array, log_weights: Array
) -> None:
    """π_g ~ Dirichlet(αβ + its counts)."""
    components = order.shape[0]
    for k in range(lane(), components, lanes()):
        common = math.exp(log_scale + log_masses[k])
        shape = (common if common >= SMALLEST_SHAPE else 0.0) + counts[int(order[k])]
        log_weights[k] = log_gamma(key, g * components + k, shape) if shape > 0.0 else -math.inf
    barrier()
    log_total = log_total_of(log_weights, 0, components)
    for k in range(lane(), components, lanes()):
        log_weights[k] = log_weights[k] - log_total


@leaf
def _draw_block(
    key: Key, start: int, end: int, sums: Array, order: Array, priors: Array, scales: Array, slopes: Array
) -> None:
    components = order.shape[0]
    for k in range(lane(), components, lanes()):
        largest = -math.inf
        for f in range(start, end):
            slopes[f, k] = log_gamma(key, f * components + k, priors[f] + scales[f] * sums[f, int(order[k])])
            largest = max(largest, slopes[f, k])
        total = 0.0
        for f in range(start, end):
            total += math.exp(slopes[f, k] - largest)
        log_total = largest + math.log(total)
        for f in range(start, end):
            slopes[f, k] = scales[f] * (slopes[f, k] - log_total)
