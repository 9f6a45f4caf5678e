"""Gibbs passes of static mixtures: the labels and their sums, a thread for each mixture, and one for each component."""

import math

import torch
import warp as wp
from torch import Tensor

from torchbnp.ops.allocation.gpu import draw_labels, sums_of
from torchbnp.ops.arithmetic.fused import log_add
from torchbnp.ops.arithmetic.gpu import MOST_COLUMNS, cholesky, matrix_of, store_matrix, store_vector, vector_of
from torchbnp.ops.beta_sticks.fused import draw_share, swap_labels
from torchbnp.ops.beta_sticks.gpu import break_sticks
from torchbnp.ops.paths.gpu import draw_static_mean
from torchbnp.ops.paths.reference import PathPrior
from torchbnp.ops.random.gpu import chi_square
from torchbnp.ops.runtime.constants import integers
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import Array, Index, Record
from torchbnp.ops.static_passes.reference import Hyperpriors, StaticPassState
from torchbnp.ops.wishart.gpu import fresh_whitening


def static_passes(
    keys: Tensor, values: Tensor, lengths: Tensor, mixtures: StaticPassState, means_prior: PathPrior, prior: Hyperpriors
) -> StaticPassState:
    batch, components, size = mixtures.means.shape
    if size > MOST_COLUMNS:
        return NotImplemented
    changed = {name: getattr(mixtures, name) for name in ("means", "whitening", "scale", "b")}
    state = mixtures._replace(**{name: each.contiguous().clone() for name, each in changed.items()})
    order, shares = keys.new_empty(batch, components), values.new_empty(batch, 2, components - 1)
    free, (shape, rate) = integers((0,) * size, keys.device, torch.bool), prior.concentration or (0, 0)
    for own in keys.unbind(1):
        means, log_weights = state.means[:, None], state.log_weights[:, None]
        _, labels = draw_labels(values, None, log_weights, means, state.whitening, own[:, 0], lengths=lengths)
        sums = sums_of(values, (0, values.shape[2]), labels, means)
        launch(_shared_kernel, (batch,), own, sums, prior, float(shape), float(rate), free, state, order, size=size)
        launch(_atoms_kernel, order.shape, own, sums, prior, means_prior, free, order, state, shares, size=size)
        state = state._replace(log_weights=break_sticks(shares))
    return state


def _shared_kernel(
    c: Index,
    keys: Array,
    sums: Record,
    prior: Record,
    shape: float,
    rate: float,
    free: Array,
    state: Record,
    order: Array,
) -> None:
    """The scale, the concentration unless its `shape` is 0, and the labels' order."""
    counts = sums.counts[c, 0]
    df = prior.scale_df
    precision = matrix_of(prior.scale_rate[0])
    broken = 1
    for k in range(counts.shape[0]):
        if counts[k] > 0.0:
            whitening = matrix_of(state.whitening[c, k])
            precision += wp.transpose(whitening) @ whitening
            df += prior.df
            broken = min(k + 1, counts.shape[0] - 1)
    root = fresh_whitening(df, cholesky(precision), free, keys[c, 1], 0, 1)
    store_matrix(state.scale[c], wp.transpose(root) @ root)

    if shape > 0.0:
        log_left = -math.inf
        for k in range(broken, counts.shape[0]):
            log_left = log_add(log_left, state.log_weights[c, k])
        concentration = chi_square(keys[c, 4], 1, 2.0 * (shape + float(broken))) / (2.0 * (rate - log_left))
        for k in range(state.b.shape[1]):
            state.b[c, k] = concentration
    swap_labels(keys[c, 5], counts, state.a[c], state.b[c], order[c])


def _atoms_kernel(
    c: Index, place: Index, keys: Array, sums: Record, prior: Record, means_prior: Array, free: Array, order: Array,
    state: Record, shares: Array,
) -> None:  # fmt: skip
    k = int(order[c, place])
    counts = sums.counts[c, 0]
    factor = cholesky(matrix_of(state.scale[c]) + matrix_of(sums.scatter[c, k]))
    whitening = fresh_whitening(prior.df + counts[k], factor, free, keys[c, 2], k, counts.shape[0])
    mean = draw_static_mean(c, counts[k], vector_of(sums.totals[c, 0, k]), whitening, means_prior, keys[c, 3], k)
    store_matrix(state.whitening[c, place], whitening)
    store_vector(state.means[c, place], mean)
    if place < shares.shape[2]:
        draw_share(keys[c, 5], counts, state.a[c], state.b[c], order[c], place, shares[c])
