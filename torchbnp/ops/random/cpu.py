"""The counter-based streams of `torchbnp.ops.random.reference`."""

import math

import numpy as np
from numpy import float32, int32, uint64

from torchbnp.ops.arithmetic.double import log
from torchbnp.ops.arithmetic.single import left_quantile
from torchbnp.ops.random.reference import BITS, INCREMENT, MULTIPLIERS, STRIDE, TRIES
from torchbnp.ops.runtime.jit import Array, Key, inline, leaf, serial, vectorise

_INCREMENT, _FIRST, _SECOND = uint64(INCREMENT), uint64(MULTIPLIERS[0]), uint64(MULTIPLIERS[1])


@inline
def _random_bits(key: int, counter: int) -> int32:
    bits = uint64(key) + uint64(counter) * _INCREMENT
    bits = (bits ^ (bits >> uint64(30))) * _FIRST
    bits = (bits ^ (bits >> uint64(27))) * _SECOND
    return int32(bits >> uint64(64 - BITS))


@inline
def uniform(key: int, counter: int) -> float:
    """The number that `torchbnp.ops.random.reference.uniforms` gives at this position."""
    return (float(_random_bits(key, counter)) + 0.5) / 2**BITS


@inline
def uniform_and_complement(key: int, counter: int) -> tuple[float32, float32]:
    """u and 1 − u, each with full relative precision."""
    bits = _random_bits(key, counter)
    complement = int32(bits ^ int32(2**BITS - 1))
    return (float32(bits) + float32(0.5)) * float32(2.0**-BITS), (float32(complement) + float32(0.5)) * float32(
        2.0**-BITS
    )


@inline
def _signed_area(key: int, counter: int) -> float32:
    """The smaller of u and 1 − u, negated if it is the latter."""
    below, above = uniform_and_complement(key, counter)
    return below if below < above else -above


@inline
def _normal(signed_area: float32) -> float32:
    quantile = left_quantile(abs(signed_area))
    return quantile if signed_area > float32(0) else -quantile


@inline
def normal(key: Key, counter: int) -> float:
    return float(_normal(_signed_area(key, counter)))


@inline
def following(key: Key, count: int) -> Key:
    """The key that a `Stream` gives so many draws later."""
    return key + count * STRIDE


@leaf
def chi_square(key: int, start: int, df: float) -> float:
    shape = df / 2
    offset = shape + (shape < 1) - 1 / 3
    gamma = offset
    for attempt in range(TRIES):
        normal = float(_normal(_signed_area(key, start + attempt)))
        cube = (1 + normal / math.sqrt(9 * offset)) ** 3
        threshold = uniform(key, start + TRIES + attempt)
        squeezed = threshold < 1 - 0.0331 * normal**4  # implies the full test, and spares its logarithms
        if cube > 0 and (squeezed or math.log(threshold) < normal**2 / 2 + offset * (1 - cube + math.log(cube))):
            gamma *= cube
            break
    return 2 * (gamma * uniform(key, start + 2 * TRIES) ** (1 / shape) if shape < 1 else gamma)


@serial
def chi_squares(key: int, starts: Array, df: Array) -> Array:
    """`chi_square` of each. The first attempts, nearly all of which succeed, are made together."""
    vectorise()
    normal, result = np.empty(len(df), float32), np.empty(len(df))
    for index in range(len(df)):
        normal[index] = _signed_area(key, starts[index])
        result[index] = uniform(key, starts[index] + TRIES)
    for index in range(len(df)):
        normal[index] = _normal(normal[index])
    for index in range(len(df)):
        offset, value = df[index] / 2 - 1 / 3, float(normal[index])
        root = 1 + value / math.sqrt(9 * offset)
        cube = root * root * root
        accepted = (df[index] >= 2) & (log(result[index]) < value * value / 2 + offset * (1 - cube + log(cube)))
        result[index] = 2 * offset * cube if accepted else -1.0
    for index in range(len(df)):
        if result[index] < 0:
            result[index] = chi_square(key, starts[index], df[index])
    return result


@serial
def normals(key: int, start: int, count: int) -> Array:
    """The numbers that `torchbnp.ops.random.reference.normals` gives from this position on."""
    vectorise()
    result = np.empty(count, float32)
    for index in range(count):  # two loops, so that the second has no 64-bit values to halve its vectors
        result[index] = _signed_area(key, start + index)
    for index in range(count):
        result[index] = _normal(result[index])
    return result


@serial
def uniforms(key: int, count: int) -> Array:
    vectorise()
    result = np.empty(count)
    for index in range(count):
        result[index] = uniform(key, index)
    return result
