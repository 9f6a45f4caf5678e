"""`BasePrior.draw` in place. Its matrices are small, so the first lane does it all."""

from typing import Any

from torchbnp.components.fused_covariances import draw_from_factor, draw_scale_of_many
from torchbnp.models.mixture.ops.passes.base import Base, BasePrior
from torchbnp.ops.atoms.wishart.fused import draw_one_whitening
from torchbnp.ops.passes.gibbs import NormalMixture
from torchbnp.ops.primitives.arithmetic.fused import one_if
from torchbnp.ops.primitives.lanes.cpu import lane
from torchbnp.ops.primitives.matrices.fused import factorise, set_precision, solve_lower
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
            draw_scale_of_many(
                following(key[c], 3), counts[c, 0], whitening[c], df, scale_df, scale_mean[0], fixed[0], spare[0],
                spare[1], scale[c],
            )  # fmt: skip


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
