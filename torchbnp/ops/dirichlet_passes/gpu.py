"""Gibbs passes of a Dirichlet process mixture, as one stream of kernels."""

from torch import Tensor

from torchbnp.ops.allocation.gpu import allocate
from torchbnp.ops.arithmetic.gpu import MOST_COLUMNS, cholesky, matrix_of, store_matrix, store_vector, vector_of
from torchbnp.ops.conjugate.gpu import mean_about, pooled_with_prior
from torchbnp.ops.conjugate.reference import ConjugateHyperparameters
from torchbnp.ops.dirichlet_passes.reference import DirichletPassState, Priors
from torchbnp.ops.dirichlet_sticks.gpu import draw_dirichlet_sticks
from torchbnp.ops.finite_weights.gpu import draw_finite_weights
from torchbnp.ops.latents.gpu import redraw_latents
from torchbnp.ops.paths.gpu import draw_static_mean
from torchbnp.ops.rows import Rows
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import Array, Index, Record
from torchbnp.ops.wishart.gpu import fresh_whitening


def dirichlet_passes(keys: Tensor, mixture: DirichletPassState, rows: Rows, priors: Priors) -> DirichletPassState:
    pieces, means, whitening, values, allocation = mixture
    size, grid = means.shape[2], means.shape[:2]
    if size > MOST_COLUMNS:
        return NotImplemented
    means, whitening, values = means.clone(), whitening.clone(), values.clone() if rows.latent_columns else values
    drawn = means.new_empty(means.shape), whitening.new_empty(whitening.shape)
    atoms_kernel = _conjugate_kernel if isinstance(priors.means, ConjugateHyperparameters) else _independent_kernel
    for own in keys.unbind(1):
        launch(atoms_kernel, grid, own, allocation, means, priors.means, priors.covariances, *drawn, size=size)
        redraw_latents(values, rows, rows.latent_columns, allocation.labels, drawn[0][:, None], drawn[1], own[:, 2])
        counts = allocation.counts[:, 0]
        if priors.log_sizes is None:
            pieces, order = draw_dirichlet_sticks(own[:, 3], counts, pieces, priors.concentration, priors.renormalised)
            launch(_reorder_kernel, grid, order, *drawn, means, whitening, size=size)
        else:
            log_masses = draw_finite_weights(own[:, 3], counts, priors.log_sizes, priors.concentration)
            pieces, (means, whitening), drawn = pieces._replace(log_masses=log_masses), drawn, (means, whitening)
        allocation = allocate(values, rows, pieces.log_masses[:, None], means[:, None], whitening, own[:, 4])
    return DirichletPassState(pieces, means, whitening, values, allocation)


def _conjugate_kernel(
    c: Index, k: Index, keys: Array, sums: Record, old_means: Array, base: Record, covariances: Record, means: Array,
    whitening: Array,
) -> None:  # fmt: skip
    count = sums.counts[c, 0, k]
    pooled, scatter = pooled_with_prior(
        count, vector_of(sums.totals[c, 0, k]), matrix_of(sums.scatter[c, k]), vector_of(old_means[c, k]),
        vector_of(base.centre[c]), base.shrinkage[c],
    )  # fmt: skip
    factor = cholesky(matrix_of(covariances.scale[c]) + scatter)
    own = fresh_whitening(covariances.df + count, factor, covariances.fixed, keys[c, 0], k, means.shape[1])
    store_matrix(whitening[c, k], own)
    store_vector(means[c, k], mean_about(pooled, own, base.shrinkage[c] + count, keys[c, 1], k))


def _independent_kernel(
    c: Index, k: Index, keys: Array, sums: Record, _old_means: Array, base: Record, covariances: Record, means: Array,
    whitening: Array,
) -> None:  # fmt: skip
    count = sums.counts[c, 0, k]
    factor = cholesky(matrix_of(covariances.scale[c]) + matrix_of(sums.scatter[c, k]))
    own = fresh_whitening(covariances.df + count, factor, covariances.fixed, keys[c, 0], k, means.shape[1])
    store_matrix(whitening[c, k], own)
    store_vector(means[c, k], draw_static_mean(c, count, vector_of(sums.totals[c, 0, k]), own, base, keys[c, 1], k))


def _reorder_kernel(
    c: Index, k: Index, order: Array, old_means: Array, old_whitening: Array, means: Array, whitening: Array
) -> None:
    old = int(order[c, k])
    store_vector(means[c, k], vector_of(old_means[c, old]))
    store_matrix(whitening[c, k], matrix_of(old_whitening[c, old]))
