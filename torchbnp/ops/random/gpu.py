"""The counter-based streams of `torchbnp.ops.random.reference`."""

import triton
import triton.language as tl

from torchbnp.ops.random.reference import BITS, INCREMENT, MULTIPLIERS

_INCREMENT, _FIRST, _SECOND = (tl.constexpr(word) for word in (INCREMENT, *MULTIPLIERS))
_DROPPED, _SPACING = tl.constexpr(64 - BITS), tl.constexpr(2.0**-BITS)


@triton.jit
def uniform(key: tl.tensor, counter: tl.tensor) -> tl.tensor:
    bits = key.to(tl.uint64) + counter.to(tl.uint64) * _INCREMENT
    bits = (bits ^ (bits >> 30)) * _FIRST
    bits = (bits ^ (bits >> 27)) * _SECOND
    return ((bits >> _DROPPED).to(tl.float64) + 0.5) * _SPACING
