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
    clusters = _set_scatter(counts, means, centre, spread_scale, spare)
    draw_one_whitening(key, spread_df + clusters, spare, none_fixed, whitening)
    set_precision(whitening, precision, centre.shape[0])
    _draw_centre(following(key, 1), counts, means, clusters, prior_centre, prior_variance, precision, spare, centre)


@leaf
def _set_scatter(counts: Array, means: Array, centre: Array, prior_scale: Array, scatter: Array) -> float:
    """The prior's scale plus Σ (μ_k − m)(μ_k − m)ᵀ over the occupied components, whose number it returns."""
    size = centre.shape[0]
    for i in range(size):
        for j in range(size):
            scatter[i, j] = one_if(i == j) * prior_scale[i]
    clusters = 0.0
    for k in range(counts.shape[0]):
        if counts[k] > 0.0:
            clusters += 1.0
            for i in range(size):
                for j in range(size):
                    scatter[i, j] = scatter[i, j] + (means[k, i] - centre[i]) * (means[k, j] - centre[j])
    return clusters


@leaf
def _draw_centre(
    key: Key, counts: Array, means: Array, clusters: float, prior_centre: Array, prior_variance: Array,
    precision: Array, factor: Array, centre: Array,
) -> None:  # fmt: skip
    """m has the precision V₀⁻¹ + clusters × V⁻¹, and that times its mean is V₀⁻¹m₀ + V⁻¹ Σ μ_k."""
    size = centre.shape[0]
    for i in range(size):
        shift = prior_centre[i] / prior_variance[i]
        for j in range(size):
            factor[i, j] = one_if(i == j) / prior_variance[i] + clusters * precision[i, j]
            for k in range(counts.shape[0]):
                if counts[k] > 0.0:
                    shift += precision[i, j] * means[k, j]
        centre[i] = shift
    factorise(factor, size)
    solve_lower(factor, centre, size)
    draw_from_factor(key, factor, centre, size)
