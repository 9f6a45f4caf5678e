"""`BasePrior.draw` in place. Its matrices are small, so the first lane does it all."""

from typing import Any

from torchbnp.components.fused_covariances import draw_scale_of_many
from torchbnp.components.fused_means import draw_common_means
from torchbnp.models.mixture.ops.passes.base import Base, BasePrior
from torchbnp.ops.passes.gibbs import NormalMixture
from torchbnp.ops.primitives.lanes.cpu import lane
from torchbnp.ops.primitives.random.cpu import following
from torchbnp.ops.runtime.jit import Array, Index, kernel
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
            draw_common_means(
                following(key[c], 1), counts[c, 0], means[c, 0], prior_centre[0], centre_variance[0], spread_df,
                spread_scale[0], none_fixed[0], spare[0], centre[c], spread_whitening[c], precision[c],
            )  # fmt: skip
            draw_scale_of_many(
                following(key[c], 3), counts[c, 0], whitening[c], df, scale_df, scale_mean[0], fixed[0], spare[0],
                spare[1], scale[c],
            )  # fmt: skip
