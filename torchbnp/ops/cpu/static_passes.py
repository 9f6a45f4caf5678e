"""Static Gibbs passes as a chain of kernels."""

from functools import partial

import numpy as np
from torch import Tensor

from torchbnp.ops.cpu.allocation import allocation_kernel
from torchbnp.ops.cpu.beta_sticks import beta_sticks_kernel
from torchbnp.ops.cpu.jit import Array, static
from torchbnp.ops.cpu.launch import copy, launch
from torchbnp.ops.cpu.paths import paths_kernel
from torchbnp.ops.cpu.wishart import whitening_kernel
from torchbnp.ops.paths import PathPrior
from torchbnp.ops.static_passes import Mixtures
from torchbnp.ops.wishart import WhiteningPrior

Arrays = tuple[Array, ...]


def static_passes(
    keys: Tensor, values: Tensor, lengths: Tensor, mixtures: Mixtures, sticks: tuple[Tensor, Tensor],
    means_prior: PathPrior, covariances: WhiteningPrior,
) -> Mixtures:  # fmt: skip
    result, run = Mixtures(*map(copy, mixtures)), partial(_run, covariances.df, covariances.fixed.numpy())
    launch(run, keys, values, lengths, sticks, means_prior, covariances.scale, result, repeats=keys.shape[1])
    return result


def _run(
    df: float, fixed: Array, keys: Array, values: Array, lengths: Array, sticks: Arrays, means_prior: Arrays,
    scale: Array, mixtures: Arrays,
) -> None:  # fmt: skip
    log_weights, means, whitening = mixtures
    columns, offsets = static(values.shape[1]), np.stack([np.zeros_like(lengths), lengths], 1)
    labels, order = np.empty(values[:, 0].shape, np.int64), np.empty(log_weights.shape, np.int64)
    counts, totals, scatter = np.empty_like(log_weights), np.empty_like(means), np.empty_like(whitening)
    sums, paths, batch = (counts[:, None], totals[:, None]), means[:, None], np.arange(len(keys))[:, None]
    for key in np.ascontiguousarray(keys.transpose(1, 2, 0)):
        allocation_kernel(
            values, offsets, log_weights[:, None], paths, whitening, key[0], columns, labels, *sums, scatter
        )
        whitening_kernel(df + counts, scale[:, None] + scatter, fixed, key[1], columns, whitening)
        paths_kernel(*sums, whitening, *means_prior, key[2], columns, paths)
        beta_sticks_kernel(key[3], counts, *sticks, log_weights, order)
        means[:], whitening[:] = means[batch, order], whitening[batch, order]
