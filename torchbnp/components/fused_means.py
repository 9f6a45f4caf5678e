"""`CommonMeans.draw_hyper`, by the first lane of a `fused` kernel."""

from torchbnp.components.fused_covariances import draw_from_factor
from torchbnp.ops.atoms.wishart.fused import draw_one_whitening
from torchbnp.ops.primitives.arithmetic.fused import one_if
from torchbnp.ops.primitives.matrices.fused import factorise, set_precision, solve_lower
from torchbnp.ops.primitives.random.cpu import following
from torchbnp.ops.runtime.jit import Array, Key, leaf


@leaf
def draw_common_means(
    key: Key, counts: Array, means: Array, prior_centre: Array, prior_variance: Array, spread_df: float,
    spread_scale: Array, none_fixed: Array, spare: Array, centre: Array, whitening: Array, precision: Array,
) -> None:  # fmt: skip
    """V, as its whitening and its precision, and then m, given the occupied components. It takes two keys."""
    size = centre.shape[0]
    for i in range(size):
        for j in range(size):
            spare[i, j] = one_if(i == j) * spread_scale[i]
    draw_spread(key, counts, means, centre, spread_df, none_fixed, spare, whitening, precision)
    for i in range(size):
        centre[i] = prior_centre[i] / prior_variance[i]
        for j in range(size):
            spare[i, j] = one_if(i == j) / prior_variance[i]
    draw_centre(following(key, 1), counts, means, precision, spare, centre)


@leaf
def draw_spread(
    key: Key, counts: Array, means: Array, centre: Array, df: float, none_fixed: Array, scale: Array, whitening: Array,
    precision: Array,
) -> None:  # fmt: skip
    """V ~ InverseWishart(df + clusters, scale + Σ (μ_k − m)(μ_k − m)ᵀ). The scale is overwritten."""
    size = centre.shape[0]
    clusters = 0.0
    for k in range(counts.shape[0]):
        if counts[k] > 0.0:
            clusters += 1.0
            for i in range(size):
                for j in range(size):
                    scale[i, j] += (means[k, i] - centre[i]) * (means[k, j] - centre[j])
    draw_one_whitening(key, df + clusters, scale, none_fixed, whitening)
    set_precision(whitening, precision, size)


@leaf
def draw_centre(key: Key, counts: Array, means: Array, precision: Array, factor: Array, centre: Array) -> None:
    """m has the precision V₀⁻¹ + clusters × V⁻¹, and that times its mean is V₀⁻¹m₀ + V⁻¹ Σ μ_k.

    On entry, the factor holds V₀⁻¹ and the centre V₀⁻¹m₀.
    """
    size = centre.shape[0]
    for k in range(counts.shape[0]):
        if counts[k] > 0.0:
            for i in range(size):
                for j in range(size):
                    factor[i, j] += precision[i, j]
                    centre[i] += precision[i, j] * means[k, j]
    factorise(factor, size)
    solve_lower(factor, centre, size)
    draw_from_factor(key, factor, centre, size)
