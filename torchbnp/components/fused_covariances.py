"""`CovariancePrior`'s draws, by the first lane of a `fused` kernel."""

import math

from torchbnp.ops.atoms.wishart.fused import draw_triangle
from torchbnp.ops.primitives.matrices.fused import set_precision, set_whitening, solve_lower, solve_transposed
from torchbnp.ops.primitives.random.cpu import following, normal
from torchbnp.ops.runtime.jit import Array, Key, leaf


@leaf
def draw_scale(
    key: Key, df: float, scale_df: float, scale_mean: Array, whitening: Array, spare: Array, other_spare: Array,
    scale: Array,
) -> None:  # fmt: skip
    """D ~ Wishart(scale_df + df, rate⁻¹), where rate = scale_df / scale_mean + Σ⁻¹ and no column is fixed.

    That is U⁻¹ B Bᵀ U⁻ᵀ, for Bartlett's triangle B and the rate's whitening U. It takes two keys.
    """
    size = whitening.shape[0]
    set_precision(whitening, spare, size)
    for i in range(size):
        spare[i, i] += scale_df / scale_mean[i]
        scale[i, i] = scale_df - float(i) + df
    draw_triangle(following(key, 1), 0, key, 0, scale)
    set_whitening(spare, other_spare, size)
    _set_scale(other_spare, spare, scale)


@leaf
def draw_scale_of_many(
    key: Key, counts: Array, whitening: Array, df: float, scale_df: float, scale_mean: Array, fixed: Array,
    rate: Array, root: Array, scale: Array,
) -> None:  # fmt: skip
    """Likewise given the occupied components. A fixed column changes the degrees and the rate of its own χ²."""
    size = scale.shape[0]
    clusters = _set_rate(counts, whitening, scale_df, scale_mean, rate)
    set_whitening(rate, root, size)
    for i in range(size):
        scale[i, i] = scale_df - float(i) + clusters * (float(size - 1 - i) if fixed[i] else df)
    draw_triangle(following(key, 1), 0, key, 0, scale)
    for i in range(size):
        if fixed[i]:
            scale[i, i] = scale[i, i] / math.sqrt(1.0 - clusters / root[i, i] ** 2)
    _set_scale(root, rate, scale)


@leaf
def _set_rate(counts: Array, whitening: Array, scale_df: float, scale_mean: Array, rate: Array) -> float:
    """The prior's, plus Σ Σ_k⁻¹ over the occupied components, whose number it returns."""
    size = rate.shape[0]
    for i in range(size):
        for j in range(size):
            rate[i, j] = scale_df / scale_mean[i] if i == j else 0.0
    clusters = 0.0
    for k in range(counts.shape[0]):
        if counts[k] > 0.0:
            clusters += 1.0
            for i in range(size):
                for j in range(size):
                    for inner in range(max(i, j), size):
                        rate[i, j] = rate[i, j] + whitening[k, inner, i] * whitening[k, inner, j]
    return clusters


@leaf
def _set_scale(root: Array, spare: Array, scale: Array) -> None:
    """From Bartlett's triangle B in the scale's place to U⁻¹ B Bᵀ U⁻ᵀ. The root U is overwritten."""
    size = scale.shape[0]
    for i in range(size):
        root[i, i] = 1.0 / root[i, i]  # as the solve takes it
    for j in range(size):
        for i in range(size):
            spare[j, i] = scale[i, j] if i >= j else 0.0
        solve_lower(root, spare[j], size)
    set_precision(spare, scale, size)


@leaf
def draw_from_factor(key: Key, factor: Array, whitened: Array, size: int) -> None:
    """The end of `normal_from_precision`, in place. whitened: factor⁻¹ × shift."""
    for i in range(size):
        whitened[i] += normal(key, i)
    solve_transposed(factor, whitened, size)
