"""A chain's lanes, for `fused` kernels. On the CPU it has one, so loops over `range(lane(), n, lanes())` vectorise."""

from torchbnp.ops.runtime.jit import Array, inline, leaf


@inline
def lane() -> int:
    return 0


@inline
def lanes() -> int:
    return 1


@inline
def barrier() -> None:
    """Wait for the other lanes, and see what they have written. The functions below do that too."""


@inline
def lane_sum(value: float) -> float:
    """Of every lane's value."""
    return value


@inline
def sum_before(value: float) -> float:
    """Of the earlier lanes' values."""
    return 0.0


@inline
def lane_max(value: float) -> float:
    return value


@leaf
def dot(first: Array, second: Array, length: int) -> float:
    """In four parts, since the compiler may not reorder a sum."""
    one = two = three = four = 0.0
    for block in range(length // 4):
        one += first[4 * block] * second[4 * block]
        two += first[4 * block + 1] * second[4 * block + 1]
        three += first[4 * block + 2] * second[4 * block + 2]
        four += first[4 * block + 3] * second[4 * block + 3]
    for index in range(length - length % 4, length):
        one += first[index] * second[index]
    return (one + two) + (three + four)
