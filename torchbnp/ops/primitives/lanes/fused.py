"""What a chain's lanes do together. All must call each function, which ends with a barrier unless it says not."""

import math

from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lane_max, lane_sum, lanes, sum_before
from torchbnp.ops.runtime.jit import Array, inline, leaf


@leaf
def put(line: Array, index: int, value: float) -> None:
    """Once every lane has read the old value."""
    barrier()
    if lane() == 0:
        line[index] = value
    barrier()


@inline
def add_to(line: Array, index: int, value: float) -> None:
    """Once, though every lane has the value. It is for tallies that no lane reads, and has no barrier."""
    if lane() == 0:
        line[index] += value


@leaf
def copy_line(source: Array, target: Array, length: int) -> None:
    for index in range(lane(), length, lanes()):
        target[index] = source[index]
    barrier()


@leaf
def set_line(target: Array, source: Array, factor: float, offset: float) -> None:
    """factor × source + offset. Each lane keeps to its own entries, so there is no barrier."""
    for index in range(lane(), target.shape[0], lanes()):
        target[index] = factor * source[index] + offset


@leaf
def subtract_line(target: Array, source: Array, factor: float) -> None:
    """factor × source, likewise with no barrier."""
    for index in range(lane(), target.shape[0], lanes()):
        target[index] = target[index] - factor * source[index]


@leaf
def total_of(line: Array, length: int) -> float:
    total = 0.0
    for index in range(lane(), length, lanes()):
        total += line[index]
    return lane_sum(total)


@leaf
def largest_of(line: Array, length: int) -> float:
    largest = -math.inf
    for index in range(lane(), length, lanes()):
        largest = max(largest, line[index])
    return lane_max(largest)


@leaf
def log_total_of(line: Array, first: int, end: int) -> float:
    """logsumexp."""
    largest = largest_of(line[first:], end - first)
    total = 0.0
    for index in range(first + lane(), end, lanes()):
        total += math.exp(line[index] - largest)
    return largest + math.log(lane_sum(total))


@leaf
def sums_before(terms: Array, length: int, sums: Array) -> float:
    """Each entry of `sums`, which may be the `terms`, gets the sum of the terms before it. Returns that of them all."""
    barrier()
    span = (length + lanes() - 1) // lanes()
    first = min(lane() * span, length)
    end = min(first + span, length)
    own = 0.0
    for index in range(first, end):
        own += terms[index]
    reached = sum_before(own)
    for index in range(first, end):
        term = terms[index]
        sums[index] = reached
        reached += term
    return lane_sum(own)


@leaf
def sum_by_label(terms: Array, labels: Array, length: int, partial: Array, sums: Array) -> None:
    """partial: scratch, (lane, label). A label that is negative is passed over."""
    barrier()
    for k in range(sums.shape[0]):
        partial[lane(), k] = 0.0
    for index in range(lane(), length, lanes()):
        label = int(labels[index])
        if label >= 0:
            partial[lane(), label] = partial[lane(), label] + terms[index]
    sum_over_lanes(partial, sums)


@leaf
def sum_over_lanes(partial: Array, sums: Array) -> None:
    barrier()
    for k in range(lane(), sums.shape[0], lanes()):
        total = 0.0
        for other in range(lanes()):
            total += partial[other, k]
        sums[k] = total
    barrier()


@leaf
def reorder(line: Array, order: Array, spare: Array) -> None:
    """Entry k becomes the old entry order[k]."""
    barrier()
    for k in range(lane(), order.shape[0], lanes()):
        spare[k] = line[int(order[k])]
    barrier()
    copy_line(spare, line, order.shape[0])
