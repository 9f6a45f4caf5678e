"""The counter-based streams of `torchbnp.ops.primitives.random.reference`."""

import warp as wp

from torchbnp.ops.primitives.normal.gpu import normal_quantile
from torchbnp.ops.primitives.random.reference import BITS, INCREMENT, MULTIPLIERS, STRIDE
from torchbnp.ops.runtime.jit import Key

_STRIDE = wp.int64(STRIDE)
_INCREMENT, _FIRST, _SECOND = (wp.uint64(word) for word in (INCREMENT, *MULTIPLIERS))
_SPACING = 2.0**-BITS


def uniform(key: Key, counter: int) -> float:
    bits = wp.uint64(key) + wp.uint64(counter) * _INCREMENT
    bits = (bits ^ (bits >> wp.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> wp.uint64(27))) * _SECOND
    return (float(int(bits >> wp.uint64(64 - BITS))) + 0.5) * _SPACING


def following(key: Key, count: int) -> Key:
    return key + wp.int64(count) * _STRIDE


def area(key: Key, counter: int) -> float:
    return uniform(key, counter)


def normal_at(stored_area: float) -> float:
    return normal_quantile(stored_area)


def normal(key: Key, counter: int) -> float:
    return normal_quantile(uniform(key, counter))
