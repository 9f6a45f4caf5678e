"""`BasePrior.draw` in place. Its matrices are small, so the first lane does it all."""

import math
from typing import Any

from torchbnp.components.fused_covariances import draw_from_factor, set_scale
from torchbnp.models.mixture.ops.passes.base import Base, BasePrior
from torchbnp.ops.atoms.wishart.fused import draw_one_whitening, draw_triangle
from torchbnp.ops.passes.gibbs import NormalMixture
from torchbnp.ops.primitives.arithmetic.fused import one_if
from torchbnp.ops.primitives.lanes.cpu import lane
from torchbnp.ops.primitives.matrices.fused import factorise, set_precision, set_whitening, solve_lower
from torchbnp.ops.primitives.random.cpu import following
from torchbnp.ops.runtime.jit import Array, Index, Key, kernel, leaf
from torchbnp.ops.runtime.shares import Share


def set_base(share: Share, key: Any, prior: BasePrior, base: Base, mixture: NormalMixture) -> None:
    """The mixture's priors of its atoms share their centre and scale with the base. Their precision is set here."""
    means, covariances, size = prior.means, prior.covariances, base.centre.shape[1]
    vectors = means.intercept_mean, means.intercept_variance, means.innovation_scale, covariances.scale_mean
    masks = covariances.fixed, covariances.fixed & ~covariances.fixed
    given = [share.own(each[None]) for each in (*vectors, *masks)]
    degrees = map(float, (means.innovation_df, covariances.df, covariances.scale_df))
    atoms = mixture.allocation.counts, mixture.means, mixture.whitening
    spare = share.scratch(2, size, size)
    share.launch(base_kernel, key, *atoms, *given, *degrees, spare, *base, mixture.means_prior[1])


@kernel
def base_kernel(
    first: Index, count: int, key: Array, counts: Array, means: Array, whitening: Array, prior_centre: Array,
    centre_variance: Array, spread_scale: Array, scale_mean: Array, fixed: Array, none_fixed: Array, spread_df: float,
    df: float, scale_df: float, all_spare: Array, centre: Array, spread_whitening: Array, scale: Array,
    precision: Array,
) -> None:  # fmt: skip
    for c in range(first, first + count):
        if lane() == 0:
            spare = all_spare[c % len(all_spare)]
            clusters = _set_scatter(counts[c, 0], means[c, 0], centre[c], spread_scale[0], spare[0])
            draw_one_whitening(following(key[c], 1), spread_df + clusters, spare[0], none_fixed[0], spread_whitening[c])
            set_precision(spread_whitening[c], precision[c], centre.shape[1])
            _draw_centre(
                following(key[c], 2), counts[c, 0], means[c, 0], clusters, prior_centre[0], centre_variance[0],
                precision[c], spare[0], centre[c],
            )  # fmt: skip
            _set_rate(counts[c, 0], whitening[c], scale_df, scale_mean[0], spare[0])
            _draw_scale(following(key[c], 3), clusters, df, scale_df, fixed[0], spare[0], spare[1], scale[c])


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


@leaf
def _set_rate(counts: Array, whitening: Array, scale_df: float, scale_mean: Array, rate: Array) -> None:
    """The prior's, plus Σ Σ_k⁻¹ over the occupied components."""
    size = rate.shape[0]
    for i in range(size):
        for j in range(size):
            total = one_if(i == j) * scale_df / scale_mean[i]
            for k in range(counts.shape[0]):
                if counts[k] > 0.0:
                    for inner in range(size):
                        total += whitening[k, inner, i] * whitening[k, inner, j]
            rate[i, j] = total


@leaf
def _draw_scale(
    key: Key, clusters: float, df: float, scale_df: float, fixed: Array, rate: Array, root: Array, scale: Array
) -> None:
    """As `CovariancePrior.draw_scale`: a fixed column changes the degrees and the rate of its own χ²."""
    size = scale.shape[0]
    set_whitening(rate, root, size)
    for i in range(size):
        scale[i, i] = scale_df - float(i) + clusters * (float(size - 1 - i) if fixed[i] else df)
    draw_triangle(following(key, 1), key, 0, scale)
    for i in range(size):
        if fixed[i]:
            scale[i, i] = scale[i, i] / math.sqrt(1.0 - clusters / root[i, i] ** 2)
    set_scale(root, rate, scale)
