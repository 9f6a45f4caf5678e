"""A finite mixture's weights, a chain at a time."""

import math

from torch import Tensor

from torchbnp.ops.random.cpu import chi_square, uniform
from torchbnp.ops.random.reference import CHI_SQUARE_COUNTERS
from torchbnp.ops.runtime.cpu_launch import empty, launch
from torchbnp.ops.runtime.jit import Array, kernel


def draw_finite_weights(key: Tensor, counts: Tensor, log_sizes: Tensor, concentration: Tensor) -> Tensor:
    log_masses = empty(*counts.shape)
    launch(finite_kernel, key, counts, log_sizes, concentration, log_masses)
    return log_masses


@kernel
def finite_kernel(key: Array, counts: Array, log_sizes: Array, concentration: Array, log_masses: Array) -> None:
    size = counts.shape[1]
    for c in range(len(key)):
        clusters = 0
        for k in range(size):
            clusters += counts[c, k] > 0
        best, spare, log_factorial = -math.inf, 0, 0.0
        for more in range(size - clusters + 1):
            place = clusters + more - 1
            score = log_sizes[c, place] - log_factorial - math.log(-math.log(uniform(key[c], place)))
            if score > best:
                best, spare = score, more
            log_factorial += math.log(more + 1)
        for k in range(size):
            spare -= counts[c, k] == 0
            log_masses[c, k] = -math.inf
            if counts[c, k] > 0 or spare >= 0:
                df = 2 * (concentration[c] + counts[c, k])
                log_masses[c, k] = math.log(chi_square(key[c], size + k * CHI_SQUARE_COUNTERS, df))
