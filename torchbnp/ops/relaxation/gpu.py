"""Over-relaxed covariances, with a thread for each component."""

import math

from torch import Tensor

from torchbnp.ops.arithmetic.gpu import MOST_COLUMNS, cholesky, inverse_lower, matrix_of, store_matrix
from torchbnp.ops.random.fused import accepts
from torchbnp.ops.random.gpu import normal
from torchbnp.ops.relaxation.reference import FEWEST_ROWS, NOISE, RELAXATION
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import SIZE, Array, Index, Matrix
from torchbnp.ops.runtime.jit import Key


def relax_whitening(
    previous: Tensor, fresh: Tensor, sizes: Tensor, df: Tensor, scale: Tensor, fixed: Tensor, key: Tensor
) -> Tensor:
    if len(fixed) > MOST_COLUMNS:
        return NotImplemented
    result = scale.new_empty(scale.shape)
    launch(_relaxation_kernel, df.shape, previous, fresh, sizes, df, scale, fixed, key, result, size=len(fixed))
    return result


def relaxed_whitening(
    previous: Matrix, df: float, factor: Matrix, fixed: Array, key: Key, k: int, components: int
) -> Matrix:
    """As `fresh_whitening`."""
    bartlett = previous @ factor
    for i in range(SIZE):
        entry = k * SIZE + i
        for j in range(i):
            bartlett[i, j] = RELAXATION * bartlett[i, j] + NOISE * normal(key, entry * SIZE + j)
        old = bartlett[i, i]
        power = df + float(i - SIZE)
        centre = math.sqrt(power)
        new = centre + RELAXATION * (old - centre) + NOISE * math.sqrt(0.5) * normal(key, entry * SIZE + i)
        log_ratio = _log_chi_over_normal(new, power) - _log_chi_over_normal(old, power)
        if accepts(key, components * SIZE * SIZE + entry, log_ratio) and not fixed[i]:
            bartlett[i, i] = new
    return bartlett @ inverse_lower(factor)


def _log_chi_over_normal(root: float, power: float) -> float:
    return power * math.log(root) - 0.5 * root**2 + (root - math.sqrt(power)) ** 2


def _relaxation_kernel(
    c: Index, k: Index, previous: Array, fresh: Array, sizes: Array, df: Array, scale: Array, fixed: Array, key: Array,
    result: Array,
) -> None:  # fmt: skip
    whitening = matrix_of(fresh[c, k])
    if sizes[c, k] >= float(FEWEST_ROWS):
        factor = cholesky(matrix_of(scale[c, k]))
        whitening = relaxed_whitening(matrix_of(previous[c, k]), df[c, k], factor, fixed, key[c], k, df.shape[1])
    store_matrix(result[c, k], whitening)
