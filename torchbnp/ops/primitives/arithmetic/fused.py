"""Functions of scalars and short lines, for one lane of a kernel on either device."""

import math

from torchbnp.ops.runtime.jit import Array, inline, leaf


@inline
def one_if(condition: bool) -> float:
    return 1.0 if condition else 0.0


@inline
def log_add(first: float, second: float) -> float:
    """log(exp(first) + exp(second))."""
    if first == -math.inf:
        return second
    return max(first, second) + math.log1p(math.exp(-abs(first - second)))


@inline
def log_sigmoid(x: float) -> float:
    return min(x, 0.0) - math.log1p(math.exp(-abs(x)))


@leaf
def log_rising(start: float, steps: float) -> float:
    """log Γ(start + steps) − log Γ(start). From 12 on by Stirling's series, in which nothing cancels."""
    if steps == 0.0 or steps == 1.0:
        return steps * math.log(start) if steps > 0.0 else 0.0
    if start < 12.0:
        return math.lgamma(start + steps) - math.lgamma(start)
    leading = steps * (math.log(start) - 1.0) + (start + steps - 0.5) * math.log1p(steps / start)
    return leading + _stirling_rest(1.0 / (start + steps)) - _stirling_rest(1.0 / start)


@inline
def _stirling_rest(inverse: float) -> float:
    square = inverse * inverse
    return inverse * (1.0 / 12.0 - square * (1.0 / 360.0 - square * (1.0 / 1260.0 - square / 1680.0)))


@leaf
def sum_of(line: Array, first: int) -> float:
    """Of a short line's entries from `first` on."""
    total = 0.0
    for index in range(first, line.shape[0]):
        total += line[index]
    return total


@inline
def clamp(value: float, lowest: float, highest: float) -> float:
    return min(max(value, lowest), highest)


@inline
def index_of(whole: int) -> int:
    """Telling the compiler that an index is not negative spares each use a test for Python's negative indices."""
    return whole & 0x7FFFFFFF
