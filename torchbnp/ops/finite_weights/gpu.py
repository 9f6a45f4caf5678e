"""A finite mixture's weights: a thread for each component, all of which find the same number of them."""

import math

from torch import Tensor

from torchbnp.ops.random.gpu import chi_square, uniform
from torchbnp.ops.random.reference import CHI_SQUARE_COUNTERS
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import Array, Index


def draw_finite_weights(key: Tensor, counts: Tensor, log_sizes: Tensor, concentration: Tensor) -> Tensor:
    log_masses = counts.new_empty(counts.shape)
    launch(_weights_kernel, counts.shape, key, counts, log_sizes, concentration, log_masses)
    return log_masses


def _weights_kernel(
    c: Index, k: Index, key: Array, counts: Array, log_sizes: Array, concentration: Array, log_masses: Array
) -> None:
    size = counts.shape[1]
    clusters = 0
    empty_so_far = 0
    for j in range(size):
        if counts[c, j] > 0.0:
            clusters += 1
        elif j <= k:
            empty_so_far += 1
    best = -math.inf
    spare = 0
    for more in range(size - clusters + 1):
        place = clusters + more - 1
        score = log_sizes[c, place] - math.lgamma(float(more + 1)) - math.log(-math.log(uniform(key[c], place)))
        if score > best:
            best = score
            spare = more
    log_masses[c, k] = -math.inf
    if counts[c, k] > 0.0 or empty_so_far <= spare:
        df = 2.0 * (concentration[c] + counts[c, k])
        log_masses[c, k] = math.log(chi_square(key[c], size + k * CHI_SQUARE_COUNTERS, df))
