"""The counter-based streams of `torchbnp.ops.random.reference`."""

import math

import warp as wp

from torchbnp.ops.normal.gpu import normal_quantile
from torchbnp.ops.random.reference import BITS, INCREMENT, MULTIPLIERS, STRIDE, TRIES
from torchbnp.ops.runtime.gpu_source import SIZE, Vector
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


def normal(key: Key, counter: int) -> float:
    return normal_quantile(uniform(key, counter))


def normal_vector(key: Key, start: int) -> Vector:
    vector = Vector()
    for i in range(SIZE):
        vector[i] = normal(key, start + i)
    return vector


def chi_square(key: Key, start: int, df: float) -> float:
    """Uses CHI_SQUARE_COUNTERS from `start` on."""
    shape = df / 2.0
    offset = (shape + 1.0 if shape < 1.0 else shape) - 1.0 / 3.0
    gamma = offset
    for attempt in range(TRIES):
        noise = normal(key, start + attempt)
        root = 1.0 + noise / math.sqrt(9.0 * offset)
        cube = root * root * root
        if math.log(uniform(key, start + TRIES + attempt)) < noise**2 / 2.0 + offset * (1.0 - cube + math.log(cube)):
            gamma = offset * cube
            break
    if shape < 1.0:
        gamma *= uniform(key, start + 2 * TRIES) ** (1.0 / shape)
    return 2.0 * gamma
