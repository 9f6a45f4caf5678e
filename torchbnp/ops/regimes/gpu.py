"""Forward filtering and backward sampling with a block for each chain, whose lanes each take a span of periods."""

import math

import torch
import warp as wp
from torch import Tensor

from torchbnp.ops.arithmetic.fused import log_add
from torchbnp.ops.arithmetic.gpu import matrix_of, store_vector, vector_of
from torchbnp.ops.lanes.gpu import barrier, lane, lanes
from torchbnp.ops.random.gpu import uniform
from torchbnp.ops.runtime.gpu_launch import lanes_on, launch_blocks
from torchbnp.ops.runtime.gpu_source import SIZE, Array, Index, Matrix, Vector


def draw_regime_path(log_likelihoods: Tensor, log_initial: Tensor, log_transitions: Tensor, key: Tensor) -> Tensor:
    (chains, periods, regimes), lanes = log_likelihoods.shape, lanes_on(key.device)
    transfers, path = log_likelihoods.new_empty(chains, lanes, regimes, regimes), key.new_empty(chains, periods)
    choices, entries = (key.new_empty(chains, length, regimes, dtype=torch.int32) for length in (periods, lanes))
    launch_blocks(
        _path_kernel, (chains,), log_likelihoods, log_initial, log_transitions, key, transfers, choices, entries, path,
        size=regimes,
    )  # fmt: skip
    return path


def _through(filtered: Vector, log_moves: Matrix) -> Vector:
    result = Vector(-math.inf)
    for i in range(SIZE):
        for j in range(SIZE):
            result[j] = log_add(result[j], filtered[i] + log_moves[i, j])
    return result


def _advanced(filtered: Vector, t: int, log_likelihoods: Array, initial: Vector, transitions: Matrix) -> Vector:
    return (initial if t == 0 else _through(filtered, transitions)) + vector_of(log_likelihoods[t])


def _choice(log_masses: Vector, chance: float) -> int:
    largest = wp.max(log_masses)
    cumulative = Vector()
    total = 0.0
    for i in range(SIZE):
        total += math.exp(log_masses[i] - largest)
        cumulative[i] = total
    chosen = 0
    for i in range(SIZE - 1):
        chosen += int(cumulative[i] < chance * total)
    return chosen


def _path_kernel(
    c: Index, log_likelihoods: Array, log_initial: Array, log_transitions: Array, key: Array,
    transfers: Array, choices: Array, entries: Array, path: Array,
) -> None:  # fmt: skip
    """A span's `transfers` lead from the regime before it to its last. Its `entries`, as each period's `choices`, give
    the first regime as a function of the one that follows."""
    periods = path.shape[1]
    span = (periods + lanes() - 1) // lanes()
    first = min(lane() * span, periods)
    end = min(first + span, periods)
    initial = vector_of(log_initial[c])
    transitions = matrix_of(log_transitions[c])
    for before in range(SIZE if end < periods else 0):
        onward = Vector(-math.inf)
        onward[before] = 0.0
        for t in range(first, end):
            onward = _advanced(onward, t, log_likelihoods[c], initial, transitions)
        store_vector(transfers[c, lane(), before], onward)
    barrier()

    filtered = Vector()
    for earlier in range(lane() if first < end else 0):
        filtered = _through(filtered, matrix_of(transfers[c, earlier]))
    for t in range(first, end):
        filtered = _advanced(filtered, t, log_likelihoods[c], initial, transitions)
        for following in range(SIZE):
            log_masses = filtered + wp.transpose(transitions)[following] if t < periods - 1 else filtered
            choices[c, t, following] = _choice(log_masses, uniform(key[c], t))
    for following in range(SIZE):
        entry = int(following)
        for t in range(end - 1, first - 1, -1):
            entry = choices[c, t, entry]
        entries[c, lane(), following] = entry
    barrier()

    regime = 0
    for later in range(lanes() - 1, lane(), -1):
        regime = entries[c, later, regime]
    for t in range(end - 1, first - 1, -1):
        regime = choices[c, t, regime]
        path[c, t] = wp.int64(regime)
