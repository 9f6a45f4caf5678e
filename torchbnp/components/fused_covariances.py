"""`CovariancePrior`'s draws for a single component, by one lane of a `fused` kernel. `spare` matrices are scratch."""

import math

from torchbnp.ops.arithmetic.fused import factorise, set_precision, set_whitening, solve_lower, solve_transposed
from torchbnp.ops.random.cpu import chi_square, following, normal
from torchbnp.ops.random.reference import CHI_SQUARE_COUNTERS
from torchbnp.ops.runtime.jit import Array, Key, leaf


@leaf
def draw_scale(
    key: Key, df: float, scale_df: float, scale_mean: Array, whitening: Array, spare: Array, other_spare: Array,
    scale: Array,
) -> None:  # fmt: skip
    """With no column fixed. Takes two keys."""
    size = scale.shape[0]
    set_precision(whitening, spare)
    for i in range(size):
        spare[i, i] = spare[i, i] + scale_df / scale_mean[i]
    set_whitening(spare, other_spare)
    for j in range(size):  # a row of `spare` is a column of Bartlett's triangle
        for i in range(size):
            spare[j, i] = normal(following(key, 1), i * size + j) if i > j else 0.0
        spare[j, j] = math.sqrt(chi_square(key, j * CHI_SQUARE_COUNTERS, scale_df - float(j) + df))
        solve_lower(other_spare, spare[j], size)
    set_precision(spare, scale)


@leaf
def draw_whitening(key: Key, df: float, scale: Array, fixed: Array, whitening: Array) -> None:
    """The scale, with the scatter added, is overwritten."""
    size = whitening.shape[0]
    factorise(scale, size)
    for i in range(size):
        for j in range(size):
            whitening[i, j] = normal(key, i * size + j) if j < i else 0.0
        whitening[i, i] = scale[i, i]
        if not fixed[i]:
            start = size * size + i * CHI_SQUARE_COUNTERS
            whitening[i, i] = math.sqrt(chi_square(key, start, df + float(i + 1 - size)))
        solve_transposed(scale, whitening[i], size)


@leaf
def draw_from_factor(key: Key, factor: Array, whitened: Array, size: int) -> None:
    """The end of `normal_from_precision`, in place. whitened: factor⁻¹ × shift."""
    for i in range(size):
        whitened[i] = whitened[i] + normal(key, i)
    solve_transposed(factor, whitened, size)
