"""A finite mixture's weights. The lanes share its possible sizes, and then its components."""

import math
from typing import Any

from torch import Tensor

from torchbnp.ops.primitives.arithmetic.cpu import row_log
from torchbnp.ops.primitives.arithmetic.fused import index_of, one_if
from torchbnp.ops.primitives.lanes.cpu import lane, lane_max, lanes
from torchbnp.ops.primitives.lanes.fused import sums_before
from torchbnp.ops.primitives.random.cpu import uniform
from torchbnp.ops.primitives.random.fused import chi_square
from torchbnp.ops.primitives.random.reference import CHI_SQUARE_COUNTERS
from torchbnp.ops.runtime.jit import Array, Index, Key, kernel, leaf, vectorise
from torchbnp.ops.runtime.shares import Share, in_shares


def draw_finite_weights(key: Tensor, counts: Tensor, log_sizes: Tensor, concentration: Tensor) -> Tensor:
    log_masses = counts.new_empty(counts.shape)
    in_shares(set_finite_weights, key, counts, log_sizes, concentration, log_masses)
    return log_masses


def set_finite_weights(
    share: Share, key: Any, counts: Any, log_sizes: Any, concentration: Any, log_masses: Any
) -> None:
    share.launch(finite_kernel, key, counts, log_sizes, concentration, share.once(_work, counts.shape[1]), log_masses)


def _work(share: Share, components: int) -> Any:
    return share.scratch(components + 1)


@kernel
def finite_kernel(
    first: Index, count: int, key: Array, counts: Array, log_sizes: Array, concentration: Array, spare: Array,
    log_masses: Array,
) -> None:  # fmt: skip
    """Each component that exists has a Gamma(concentration + n_k) mass."""
    size = counts.shape[1]
    for c in range(first, first + count):
        empty_before = log_masses[c]  # until each entry is replaced
        for k in range(lane(), size, lanes()):
            empty_before[k] = one_if(counts[c, k] == 0.0)
        clusters = size - int(sums_before(empty_before, size, empty_before))
        unused = _draw_unused(key[c], log_sizes[c], clusters, spare[c % len(spare)])
        for k in range(lane(), size, lanes()):
            exists = counts[c, k] > 0.0 or empty_before[k] < unused
            log_masses[c, k] = -math.inf
            if exists:
                df = 2.0 * (concentration[c] + counts[c, k])
                log_masses[c, k] = math.log(chi_square(key[c], size + k * CHI_SQUARE_COUNTERS, df))


@leaf
def _draw_unused(key: Key, log_sizes: Array, clusters: int, scores: Array) -> float:
    """The number u of components without rows, with P(u) ∝ exp(log_sizes[clusters + u − 1]) / u!, by Gumbel's trick."""
    vectorise()
    choices = log_sizes.shape[0] - clusters + 1
    for unused in range(lane(), choices, lanes()):
        scores[unused] = row_log(float(unused + 1))
    sums_before(scores, choices, scores)  # which makes them log u!
    for unused in range(lane(), choices, lanes()):
        place = index_of(clusters + unused - 1)
        gumbel = -row_log(-row_log(uniform(key, place)))
        scores[unused] = log_sizes[place] - scores[unused] + gumbel
    best_score = -math.inf
    best = 0.0
    for unused in range(lane(), choices, lanes()):
        if scores[unused] > best_score:
            best_score = scores[unused]
            best = float(unused)
    is_winner = best_score == lane_max(best_score)
    return lane_max(best if is_winner else 0.0)
