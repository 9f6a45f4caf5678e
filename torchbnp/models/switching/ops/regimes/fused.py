"""Forward filtering and backward sampling. Each lane takes a span of the periods; a CPU's one lane has them all.

A lane first finds what its span does to the regimes' probabilities, so that the later lanes can start without waiting.
Going forwards it then chooses each period's regime for every regime that the next might have. What is left of the
backward pass is to look those choices up.
"""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchbnp.ops.primitives.arithmetic.fused import log_add
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.primitives.random.cpu import uniform
from torchbnp.ops.runtime.jit import Array, Index, Key, inline, kernel, leaf
from torchbnp.ops.runtime.shares import Share, in_shares

# A lane's lines, (regime,). The first two are log probabilities, before and after a period's data.
PREDICTED, FILTERED, CUMULATIVE = range(3)


def draw_regime_path(log_likelihoods: Tensor, log_initial: Tensor, log_transitions: Tensor, key: Tensor) -> Tensor:
    path = key.new_empty(log_likelihoods.shape[:2])
    in_shares(_set_path, key, log_likelihoods, log_initial, log_transitions, path)
    return path


def _set_path(share: Share, key: Any, log_likelihoods: Any, log_initial: Any, log_transitions: Any, path: Any) -> None:
    _, periods, regimes = log_likelihoods.shape
    lines = share.scratch(share.lanes, 3, regimes)
    transfers = share.scratch(share.lanes, regimes, regimes)
    choices = share.scratch(periods, regimes, dtype=int)
    entries = share.scratch(share.lanes, regimes, dtype=int)
    share.launch(
        regime_kernel, key, log_likelihoods, log_initial, log_transitions, lines, transfers, choices, entries, path
    )


@kernel
def regime_kernel(
    first: Index, count: int, key: Array, log_likelihoods: Array, log_initial: Array, log_transitions: Array,
    all_lines: Array, all_transfers: Array, all_choices: Array, all_entries: Array, path: Array,
) -> None:  # fmt: skip
    periods = path.shape[1]
    regimes = log_initial.shape[1]
    span = (periods + lanes() - 1) // lanes()
    start = min(lane() * span, periods)
    end = min(start + span, periods)
    for c in range(first, first + count):
        lines = all_lines[c % len(all_lines), lane()]
        transfers = all_transfers[c % len(all_transfers)]
        choices = all_choices[c % len(all_choices)]
        for before in range(regimes if end < periods else 0):
            for regime in range(regimes):
                lines[PREDICTED, regime] = 0.0 if regime == before else -math.inf
            _filter(key[c], start, end, log_likelihoods[c], log_transitions[c], lines, choices)
            for regime in range(regimes):
                transfers[lane(), before, regime] = lines[PREDICTED, regime]
        barrier()
        _predict_start(log_initial[c], transfers, lane() if start < end else 0, lines)
        _filter(key[c], start, end, log_likelihoods[c], log_transitions[c], lines, choices)
        _look_up(start, end, choices, all_entries[c % len(all_entries)], path[c])


@leaf
def _predict_start(log_initial: Array, transfers: Array, spans: int, lines: Array) -> None:
    """Carry the initial probabilities through so many spans."""
    regimes = log_initial.shape[0]
    for regime in range(regimes):
        lines[PREDICTED, regime] = log_initial[regime]
    for span in range(spans):
        for regime in range(regimes):
            lines[FILTERED, regime] = lines[PREDICTED, regime]
        for regime in range(regimes):
            total = -math.inf
            for before in range(regimes):
                total = log_add(total, lines[FILTERED, before] + transfers[span, before, regime])
            lines[PREDICTED, regime] = total


@leaf
def _filter(
    key: Key, start: int, end: int, log_likelihoods: Array, log_transitions: Array, lines: Array, choices: Array
) -> None:
    """Take PREDICTED from period `start` to `end`. choices[t, j] is a draw of regime t given that the next is j."""
    regimes = lines.shape[1]
    for t in range(start, end):
        chance = uniform(key, t)
        is_last = t == choices.shape[0] - 1
        for regime in range(regimes):
            lines[FILTERED, regime] = lines[PREDICTED, regime] + log_likelihoods[t, regime]
        for following in range(regimes):
            lines[PREDICTED, following] = _accumulate(log_transitions, following, is_last, lines)
            target = chance * lines[CUMULATIVE, regimes - 1]
            chosen = 0
            for regime in range(regimes - 1):
                chosen += 1 if lines[CUMULATIVE, regime] < target else 0
            choices[t, following] = np.int64(chosen)


@inline
def _accumulate(log_transitions: Array, following: int, is_last: bool, lines: Array) -> float:
    """CUMULATIVE becomes the running sum of filtered × transition, rescaled. Returns the log of the true sum."""
    largest = -math.inf
    for regime in range(lines.shape[1]):
        lines[CUMULATIVE, regime] = lines[FILTERED, regime] + (0.0 if is_last else log_transitions[regime, following])
        largest = max(largest, lines[CUMULATIVE, regime])
    total = 0.0
    for regime in range(lines.shape[1]):
        term = lines[CUMULATIVE, regime]
        total += 1.0 if term == largest else math.exp(term - largest)
        lines[CUMULATIVE, regime] = total
    return largest + math.log(total)


@leaf
def _look_up(start: int, end: int, choices: Array, entries: Array, path: Array) -> None:
    """entries[lane, j] is the first regime of that lane's span, if j follows the span."""
    for following in range(choices.shape[1] if lane() > 0 else 0):
        entry = int(following)
        for t in range(end - 1, start - 1, -1):
            entry = int(choices[t, entry])
        entries[lane(), following] = np.int64(entry)
    barrier()
    regime = 0
    for later in range(lanes() - 1, lane(), -1):
        regime = int(entries[later, regime])
    for t in range(end - 1, start - 1, -1):
        regime = int(choices[t, regime])
        path[t] = np.int64(regime)
