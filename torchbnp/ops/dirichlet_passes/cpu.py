"""Dirichlet process passes as a chain of kernels that update copies of the state in place."""

from functools import partial

import numpy as np
from torch import Tensor

from torchbnp.ops.allocation.cpu import allocation_kernel
from torchbnp.ops.allocation.reference import Allocation
from torchbnp.ops.conjugate.cpu import means_kernel, pool_kernel
from torchbnp.ops.conjugate.reference import ConjugateHyperparameters
from torchbnp.ops.dirichlet_passes.reference import DirichletPassState, Priors
from torchbnp.ops.dirichlet_sticks.cpu import dirichlet_kernel
from torchbnp.ops.dirichlet_sticks.reference import Pieces
from torchbnp.ops.finite_weights.cpu import finite_kernel
from torchbnp.ops.latents.cpu import latents_kernel
from torchbnp.ops.passes.cpu import add_prior, reorder
from torchbnp.ops.paths.cpu import paths_kernel
from torchbnp.ops.rows import Rows
from torchbnp.ops.runtime.cpu_launch import copy, empty, launch
from torchbnp.ops.runtime.jit import MOST_UNROLLED, Array, Arrays, static
from torchbnp.ops.wishart.cpu import whitening_kernel


def dirichlet_passes(keys: Tensor, mixture: DirichletPassState, rows: Rows, priors: Priors) -> DirichletPassState:
    if mixture.values.shape[1] > MOST_UNROLLED:
        return NotImplemented
    (labels, *sums), has_latents = mixture.allocation, bool(rows.latent_columns)
    values, labels = (
        (copy(mixture.values), copy(labels)) if has_latents else (mixture.values, empty(*labels.shape, dtype=np.int64))
    )
    atoms = copy(mixture.means), empty(*mixture.whitening.shape)
    result = DirichletPassState(
        Pieces(*map(copy, mixture.pieces)), *atoms, values, Allocation(labels, *map(copy, sums))
    )
    log_sizes = priors.concentration if priors.log_sizes is None else priors.log_sizes  # the first is not read
    given = priors.concentration, log_sizes, priors.means, priors.covariances.scale
    launch(partial(_run, rows, priors), keys, rows.lower, rows.upper, *given, *result, repeats=keys.shape[1])
    return result


def _run(
    rows: Rows, priors: Priors, keys: Array, lower: Array, upper: Array, concentration: Array, log_sizes: Array,
    means_prior: Arrays, prior_scale: Array, pieces: Arrays, means: Array, whitening: Array, values: Array,
    allocation: Arrays,
) -> None:  # fmt: skip
    labels, counts, totals, scatter = allocation
    offsets, latent_columns = np.array([rows.offsets]), np.array(rows.latent_columns, np.int64)
    columns, conjugate = static(values.shape[1]), isinstance(priors.means, ConjugateHyperparameters)
    prior_df, fixed = float(priors.covariances.df), priors.covariances.fixed.numpy()
    own_counts, own_totals, paths, log_masses = counts[:, 0], totals[:, 0], means[:, None], pieces[0][:, None]
    order, df, scale = np.empty(own_counts.shape, np.int64), np.empty_like(own_counts), np.empty_like(scatter)
    entries = whitening.reshape(*counts.shape, -1)

    for key in np.ascontiguousarray(keys.transpose(1, 2, 0)):
        if conjugate:
            pool_kernel(own_counts, own_totals, *means_prior, columns, means, scatter)
        add_prior(counts, scatter, prior_df, prior_scale, df, scale)
        whitening_kernel(df, scale, fixed, key[0], columns, whitening)
        if conjugate:
            means_kernel(whitening, own_counts, means_prior[-1], key[1], columns, means)
        else:
            paths_kernel(counts, totals, whitening, *means_prior, key[1], 0.0, columns, paths)
        if rows.latent_columns:
            latents_kernel(values, lower, upper, offsets[0], latent_columns, labels, paths, whitening, key[2], columns)
        if priors.log_sizes is None:
            dirichlet_kernel(key[3], own_counts, concentration, priors.renormalised, *pieces, order)
            reorder(order, paths)
            reorder(order, entries)
        else:
            finite_kernel(key[3], own_counts, log_sizes, concentration, pieces[0])
        allocation_kernel(values, offsets, log_masses, paths, whitening, key[4], False, columns, *allocation)
