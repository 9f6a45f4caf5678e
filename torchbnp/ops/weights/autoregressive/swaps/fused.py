"""Label switching, with the pairs of neighbours shared among the lanes. The reference explains the move."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lane_sum, lanes
from torchbnp.ops.primitives.lanes.fused import add_to
from torchbnp.ops.primitives.random.cpu import uniform
from torchbnp.ops.primitives.random.fused import accepts
from torchbnp.ops.runtime.jit import Array, Index, kernel, leaf
from torchbnp.ops.runtime.shares import Share, copy_of, in_shares
from torchbnp.ops.weights.autoregressive.fused_sticks import hazard_of, latent_log_prior
from torchbnp.ops.weights.autoregressive.sticks import Sticks
from torchbnp.ops.weights.autoregressive.swaps.reference import StickSwap


def swap_neighbours(key: Tensor, state: Sticks) -> StickSwap:
    sticks = Sticks(*map(copy_of, state))
    order = key.new_empty(len(key), sticks.log_weights.shape[2])
    acceptance = sticks.shared.new_zeros(len(key))
    in_shares(swap_sticks, key, sticks, order, acceptance)
    return StickSwap(sticks, order, acceptance)


def swap_sticks(share: Share, key: Any, sticks: Sticks, order: Any, acceptance: Any) -> None:
    """In place. The rate is added to `acceptance`."""
    share.launch(swap_kernel, key, *share.once(_work, *sticks.paths.shape[1:]), *sticks, order, acceptance)


def _work(share: Share, periods: int, sticks: int) -> tuple[Any, Any]:
    return share.scratch(sticks), share.scratch(periods, sticks)


@kernel
def swap_kernel(
    first: Index, count: int, key: Array, all_new_shared: Array, all_new_paths: Array, shared: Array, paths: Array,
    concentration: Array, persistence: Array, log_weights: Array, order: Array, acceptance: Array,
) -> None:  # fmt: skip
    sticks = paths.shape[2]
    for c in range(first, first + count):
        new_shared = all_new_shared[c % len(all_new_shared)]
        new_paths = all_new_paths[c % len(all_new_paths)]
        for k in range(lane(), sticks + 1, lanes()):
            order[c, k] = np.int64(k)
        barrier()
        parity = 1 if uniform(key[c], 0) < 0.5 else 0
        pairs = (sticks - parity) // 2
        moves = 0.0
        for pair in range(lane(), pairs, lanes()):
            k = parity + 2 * pair
            log_ratio = _swap_hazards(shared[c], paths[c], k, concentration[c], new_paths)
            log_ratio += _to_latents(
                shared[c], paths[c], k + 1, k, concentration[c], persistence[c], new_shared, new_paths
            )
            log_ratio += _to_latents(
                shared[c], paths[c], k, k + 1, concentration[c], persistence[c], new_shared, new_paths
            )
            if accepts(key[c], 1 + k, log_ratio) and log_ratio < math.inf:
                _take_pair(new_shared, new_paths, k, shared[c], paths[c], log_weights[c], order[c])
                moves += 1.0
        add_to(acceptance, c, lane_sum(moves) / float(max(pairs, 1)))


@leaf
def _swap_hazards(shared: Array, paths: Array, k: int, concentration: float, hazards: Array) -> float:
    """The hazards e' at which sticks k and k + 1 have each other's weights. Returns the log Jacobian, Σ_t (e' − e)."""
    log_jacobian = 0.0
    for t in range(paths.shape[0]):
        leading = hazard_of(shared[k], paths[t, k], concentration)
        trailing = hazard_of(shared[k + 1], paths[t, k + 1], concentration)
        hazards[t, k] = -math.log1p(math.exp(-leading) * math.expm1(-trailing))
        hazards[t, k + 1] = leading + trailing - hazards[t, k]
        log_jacobian += hazards[t, k] - leading
    return log_jacobian


@leaf
def _to_latents(
    shared: Array, paths: Array, source: int, place: int, concentration: float, persistence: float, new_shared: Array,
    new_paths: Array,
) -> float:  # fmt: skip
    """Turn the hazards in column `place` of `new_paths` into latents like those of the component's old stick.

    Returns its part of the log ratio: log |ζ' / ζ| + Σ_t log |η / η'| and the change in the prior.
    """
    least_old = math.inf
    least_new = math.inf
    for t in range(paths.shape[0]):
        least_old = min(least_old, hazard_of(shared[source], paths[t, source], concentration))
        least_new = min(least_new, new_paths[t, place])
    stretch = math.sqrt(least_new / least_old)
    new_shared[place] = stretch * shared[source]
    log_ratio = math.log(stretch)
    for t in range(paths.shape[0]):
        square = 2.0 * concentration * new_paths[t, place] - new_shared[place] ** 2
        new_paths[t, place] = math.copysign(math.sqrt(square), paths[t, source])
        log_ratio += math.log(paths[t, source] / new_paths[t, place])
    log_ratio += latent_log_prior(new_shared[place], new_paths, place, persistence)
    return log_ratio - latent_log_prior(shared[source], paths, source, persistence)


@leaf
def _take_pair(
    new_shared: Array, new_paths: Array, k: int, shared: Array, paths: Array, log_weights: Array, order: Array
) -> None:
    order[k] = np.int64(k + 1)
    order[k + 1] = np.int64(k)
    shared[k] = new_shared[k]
    shared[k + 1] = new_shared[k + 1]
    for t in range(paths.shape[0]):
        paths[t, k] = new_paths[t, k]
        paths[t, k + 1] = new_paths[t, k + 1]
        leading = log_weights[t, k]
        log_weights[t, k] = log_weights[t, k + 1]
        log_weights[t, k + 1] = leading
