"""`reference.draw_rate` in place."""

import math
from typing import Any

from torchbnp.ops.primitives.arithmetic.fused import one_if
from torchbnp.ops.primitives.gamma.fused import log_upper_gamma_at
from torchbnp.ops.primitives.lanes.cpu import lane, lane_sum, lanes
from torchbnp.ops.primitives.lanes.fused import put
from torchbnp.ops.primitives.random.cpu import following
from torchbnp.ops.primitives.random.fused import accepts, chi_square
from torchbnp.ops.runtime.jit import Array, Index, kernel
from torchbnp.ops.runtime.shares import Share


def set_rate(share: Share, key: Any, log_masses: Any, prior: tuple[float, float], rate: Any, log_sizes: Any) -> None:
    share.launch(rate_kernel, key, log_masses, *prior, rate, log_sizes)


@kernel
def rate_kernel(
    first: Index, count: int, key: Array, log_masses: Array, prior_shape: float, prior_rate: float, rate: Array,
    log_sizes: Array,
) -> None:  # fmt: skip
    places = log_masses.shape[1]
    for c in range(first, first + count):
        used = 0.0
        for k in range(lane(), places, lanes()):
            used += one_if(log_masses[c, k] > -math.inf)
        shape = prior_shape + lane_sum(used) - 1.0
        proposed = chi_square(following(key[c], 1), 0, 2.0 * shape) / (2.0 * (prior_rate + 1.0))
        before = math.log(rate[c])
        after = math.log(proposed)
        log_ratio = log_upper_gamma_at(float(places), before) - log_upper_gamma_at(float(places), after)
        if proposed > 0.0 and accepts(following(key[c], 2), 0, log_ratio):
            put(rate, c, proposed)
            for k in range(lane(), places, lanes()):
                log_sizes[c, k] = log_sizes[c, k] + float(k) * (after - before)
