"""The counter-based streams of `torchbnp.ops.primitives.random.reference`."""

from numpy import float32, int32, uint64

from torchbnp.ops.primitives.arithmetic.single import left_quantile
from torchbnp.ops.primitives.random.reference import BITS, INCREMENT, MULTIPLIERS, STRIDE
from torchbnp.ops.runtime.jit import Key, inline

_INCREMENT, _FIRST, _SECOND = uint64(INCREMENT), uint64(MULTIPLIERS[0]), uint64(MULTIPLIERS[1])


@inline
def _random_bits(key: int, counter: int) -> int32:
    bits = uint64(key) + uint64(counter) * _INCREMENT
    bits = (bits ^ (bits >> uint64(30))) * _FIRST
    bits = (bits ^ (bits >> uint64(27))) * _SECOND
    return int32(bits >> uint64(64 - BITS))


@inline
def uniform(key: int, counter: int) -> float:
    """The number that `torchbnp.ops.primitives.random.reference.uniforms` gives at this position."""
    return (float(_random_bits(key, counter)) + 0.5) / 2**BITS


@inline
def uniform_and_complement(key: int, counter: int) -> tuple[float32, float32]:
    """u and 1 − u, each with full relative precision."""
    bits = _random_bits(key, counter)
    complement = int32(bits ^ int32(2**BITS - 1))
    spacing = float32(2.0**-BITS)
    return (float32(bits) + float32(0.5)) * spacing, (float32(complement) + float32(0.5)) * spacing


@inline
def area(key: int, counter: int) -> float32:
    """A uniform u as `normal_at` takes it: the smaller of u and 1 − u, negated if it is the latter."""
    below, above = uniform_and_complement(key, counter)
    return below if below < above else -above


@inline
def normal_at(stored_area: float) -> float32:
    signed_area = float32(stored_area)
    quantile = left_quantile(abs(signed_area))
    return quantile if signed_area > float32(0) else -quantile


@inline
def normal(key: Key, counter: int) -> float:
    return float(normal_at(area(key, counter)))


@inline
def following(key: Key, count: int) -> Key:
    """The key that a `Stream` gives so many draws later."""
    return key + count * STRIDE
