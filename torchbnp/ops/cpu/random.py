"""The counter-based streams of `torchbnp.ops.random`."""

import numpy as np
from numpy import float32, int32, uint64

from torchbnp.ops.cpu.jit import Array, inline, serial, vectorise
from torchbnp.ops.cpu.single import left_quantile
from torchbnp.ops.random import BITS, INCREMENT, MULTIPLIERS

_INCREMENT, _FIRST, _SECOND = uint64(INCREMENT), uint64(MULTIPLIERS[0]), uint64(MULTIPLIERS[1])


@inline
def _random_bits(key: int, counter: int) -> int32:
    bits = uint64(key) + uint64(counter) * _INCREMENT
    bits = (bits ^ (bits >> uint64(30))) * _FIRST
    bits = (bits ^ (bits >> uint64(27))) * _SECOND
    return int32(bits >> uint64(64 - BITS))


@inline
def uniform(key: int, counter: int) -> float:
    """The number that `torchbnp.ops.random.uniforms` gives at this position."""
    return (float(_random_bits(key, counter)) + 0.5) / 2**BITS


@inline
def uniform_and_complement(key: int, counter: int) -> tuple[float32, float32]:
    """u and 1 − u, each with full relative precision."""
    bits = _random_bits(key, counter)
    complement = int32(bits ^ int32(2**BITS - 1))
    return (float32(bits) + float32(0.5)) * float32(2.0**-BITS), (float32(complement) + float32(0.5)) * float32(2.0**-BITS)


@serial
def normals(key: int, start: int, count: int) -> Array:
    """The numbers that `torchbnp.ops.random.normals` gives from this position on."""
    vectorise()
    result = np.empty(count)
    for index in range(count):
        below, above = uniform_and_complement(key, start + index)
        quantile = left_quantile(below if below < above else above)
        result[index] = quantile if below < above else -quantile
    return result


@serial
def uniforms(key: int, count: int) -> Array:
    vectorise()
    result = np.empty(count)
    for index in range(count):
        result[index] = uniform(key, index)
    return result
