"""Static Gibbs passes as a chain of kernels."""

from functools import partial

import numpy as np
from torch import Tensor

from torchbnp.ops.allocation.cpu import allocation_kernel
from torchbnp.ops.beta_sticks.cpu import beta_sticks_kernel
from torchbnp.ops.paths.cpu import paths_kernel
from torchbnp.ops.paths.reference import PathPrior
from torchbnp.ops.runtime.cpu_launch import copy, launch
from torchbnp.ops.runtime.jit import MOST_UNROLLED, Array, Arrays, static
from torchbnp.ops.static_passes.reference import Hyperpriors, StaticPassState
from torchbnp.ops.wishart.cpu import whitening_kernel


def static_passes(
    keys: Tensor, values: Tensor, lengths: Tensor, mixtures: StaticPassState, means_prior: PathPrior, prior: Hyperpriors
) -> StaticPassState:
    if values.shape[1] > MOST_UNROLLED:
        return NotImplemented
    result = StaticPassState(*map(copy, mixtures))
    launch(partial(_run, prior), keys, values, lengths, means_prior, result, repeats=keys.shape[1])
    return result


def _run(prior: Hyperpriors, keys: Array, values: Array, lengths: Array, means_prior: Arrays, mixtures: Arrays) -> None:
    log_weights, means, whitening, scale, a, b = mixtures
    (batch, components, size), scale_rate = means.shape, prior.scale_rate.numpy()
    columns, offsets, free = static(size), np.stack([np.zeros_like(lengths), lengths], 1), np.zeros(size, bool)
    labels, order = np.empty(values[:, 0].shape, np.int64), np.empty((batch, components), np.int64)
    counts, totals, scatter = np.empty_like(log_weights), np.empty_like(means), np.empty_like(whitening)
    sums, paths, root = (counts[:, None], totals[:, None]), means[:, None], np.empty((batch, 1, size, size))
    mixture, label, root_of_b = np.arange(batch)[:, None], np.arange(components), np.empty((batch, 1, 1, 1))
    for key in np.ascontiguousarray(keys.transpose(1, 2, 0)):
        allocation_kernel(
            values, offsets, log_weights[:, None], paths, whitening, key[0], False, columns, labels, *sums, scatter
        )
        occupied = np.minimum(counts, 1)
        stacked = (whitening * occupied[..., None, None]).reshape(batch, 1, -1, size)
        df = prior.scale_df + prior.df * occupied.sum(1, keepdims=True)
        whitening_kernel(df, scale_rate + stacked.mT @ stacked, free, key[1], columns, root)
        scale[:] = root[:, 0].mT @ root[:, 0]
        whitening_kernel(prior.df + counts, scale[:, None] + scatter, free, key[2], columns, whitening)
        paths_kernel(*sums, whitening, *means_prior, key[3], 0.0, columns, paths)
        if prior.concentration:
            broken = np.minimum(np.maximum((occupied * (label + 1)).max(1, keepdims=True), 1), components - 1)
            log_left = np.logaddexp.reduce(log_weights, 1, where=label >= broken, initial=-np.inf)
            shape, rate = prior.concentration
            rates = 2 * (rate - log_left.reshape(root_of_b.shape))
            whitening_kernel(2 * (shape + broken), rates, free[:1], key[4], static(1), root_of_b)
            b[:] = root_of_b[..., 0, 0] ** 2
        beta_sticks_kernel(key[5], counts, a, b, log_weights, order)
        means[:], whitening[:] = means[mixture, order], whitening[mixture, order]
