"""The lanes of a block, as in `torchbnp.ops.primitives.lanes.cpu`. Sums over them take a fixed order."""

import math

import warp as wp

from torchbnp.ops.runtime.gpu_block import barrier as barrier
from torchbnp.ops.runtime.gpu_block import lane, lanes
from torchbnp.ops.runtime.gpu_math import never_inlined
from torchbnp.ops.runtime.gpu_source import Array

_SHARE = """
#if defined(__CUDA_ARCH__)
    __shared__ double shared[WP_TILE_BLOCK_DIM];
#else
    static double shared[WP_TILE_BLOCK_DIM];
#endif
    shared[place] = value;
    WP_TILE_SYNC();
    for (int other = 0; other < count; ++other)
        result = is_maximum ? (shared[other] > result ? shared[other] : result) : result + shared[other];
    WP_TILE_SYNC();
    return result;
"""


@wp.func_native(_SHARE)
def _combined(value: wp.float64, place: int, count: int, is_maximum: bool, result: wp.float64) -> wp.float64: ...


@never_inlined
def lane_sum(value: float) -> float:
    return _combined(value, lane(), lanes(), False, 0.0)


@never_inlined
def sum_before(value: float) -> float:
    return _combined(value, lane(), lane(), False, 0.0)


@never_inlined
def lane_max(value: float) -> float:
    return _combined(value, lane(), lanes(), True, -math.inf)


def dot(first: Array, second: Array, length: int) -> float:
    total = 0.0
    for index in range(lane(), length, lanes()):
        total += first[index] * second[index]
    return lane_sum(total)
