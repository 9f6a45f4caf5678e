"""Gibbs passes as one stream of kernels, which update a single copy of the state and leave the rates to the end."""

import torch
from torch import Tensor

from torchbnp.ops.allocation.gpu import allocate, draw_labels, tally
from torchbnp.ops.arithmetic.gpu import MOST_COLUMNS, cholesky, matrix_of, store_matrix, store_vector, vector_of
from torchbnp.ops.coarse.gpu import move_column
from torchbnp.ops.coarse.reference import MOVES as COARSE_MOVES
from torchbnp.ops.gpu_sticks import copy_of, new_tallies, rates_of
from torchbnp.ops.latents.gpu import redraw_latents
from torchbnp.ops.passes.reference import STICKS_EVERY, SWAP_EVERY, DynamicPassState, Passes, latent_updates, relocates
from torchbnp.ops.paths.gpu import draw_path, inverses_for, size_of
from torchbnp.ops.paths.reference import PathPrior
from torchbnp.ops.relaxation.gpu import relaxed_whitening
from torchbnp.ops.relaxation.reference import FEWEST_ROWS, RELAXATION
from torchbnp.ops.relocation.gpu import relocate, split_whitening
from torchbnp.ops.rows import Rows
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import Array, Index, Record
from torchbnp.ops.stick_levels.gpu import move_levels
from torchbnp.ops.stick_moves.gpu import move_sticks
from torchbnp.ops.stick_moves.reference import MOVES as STICK_MOVES
from torchbnp.ops.stick_moves.reference import StickPrior
from torchbnp.ops.stick_swaps.gpu import swap_sticks
from torchbnp.ops.wishart.gpu import fresh_whitening
from torchbnp.ops.wishart.reference import WhiteningPrior


def gibbs_passes(
    keys: Tensor, mixture: DynamicPassState, rows: Rows, sticks_prior: StickPrior, paths: PathPrior,
    covariances: WhiteningPrior,
) -> Passes:  # fmt: skip
    (chains, periods, components, size), passes = mixture.means.shape, keys.shape[1]
    if size > MOST_COLUMNS:
        return NotImplemented
    sticks, whitening, values = copy_of(mixture.sticks), mixture.whitening.clone(), mixture.values.clone()
    means, allocation, inverses = mixture.means, mixture.allocation, inverses_for(mixture.means)

    coarse_updates = sum(with_moves for index in range(passes) for _, with_moves in latent_updates(rows, index))
    stick_tallies = new_tallies(means, len(range(0, passes, STICKS_EVERY)), len(STICK_MOVES), components)
    level_tallies = new_tallies(means, passes, components)
    swap_tallies = new_tallies(means, len(range(0, passes, SWAP_EVERY)), components)
    coarse_tallies = new_tallies(means, max(1, coarse_updates), len(COARSE_MOVES), components)
    unused_coarse_tallies, relocation_rates = iter(coarse_tallies.unbind(1)), []

    for index, pass_keys in enumerate(keys.unbind(1)):
        key = pass_keys.unbind(1)
        labels, counts, totals, scatter = allocation
        if periods == 1:
            counts, totals = counts.sum(1, keepdim=True), totals.sum(1, keepdim=True)
        previous, means = means, means.new_empty(means.shape)
        launch(
            _atoms_kernel, (chains, components), pass_keys, counts, totals, scatter, paths, covariances, previous,
            inverses, means, whitening, size=size,
        )  # fmt: skip
        if index % STICKS_EVERY == 0:
            move_sticks(key[2], sticks, allocation.counts, sticks_prior, stick_tallies[:, index // STICKS_EVERY])
        move_levels(key[7], sticks, allocation.counts, level_tallies[:, index])
        for column, with_moves in latent_updates(rows, index):
            if with_moves:
                state = values, rows, labels, counts, means, whitening
                move_column(key[6] + column, column, *state, paths, covariances, next(unused_coarse_tallies))
            redraw_latents(values, rows, (column,), labels, means, whitening, key[3])
        if index % SWAP_EVERY == 0:
            order = swap_sticks(key[4], sticks, swap_tallies[:, index // SWAP_EVERY])
            launch(_swap_atoms_kernel, (chains, components), order, means, whitening, size=size)
            labels = order.gather(1, labels)  # swaps are their own inverse
        if relocates(rows, index):
            sequential, fine = split_whitening(whitening, rows.coarse_columns)
            _, proposed = draw_labels(values, rows.group, sticks.log_weights, means, fine, key[5], labels)
            values, labels, rate = relocate(values, rows, labels, proposed, means, sequential, key[9])
            allocation = tally(values, rows, labels, means)
            relocation_rates.append(rate)
        else:
            allocation = allocate(values, rows, sticks.log_weights, means, whitening, key[5], labels if index else None)

    return Passes(
        DynamicPassState(sticks, means, whitening, values, allocation),
        stick_acceptance=rates_of(stick_tallies).mean(1),
        level_acceptance=rates_of(level_tallies).mean(1),
        swap_acceptance=rates_of(swap_tallies).mean(1),
        coarse_acceptance=rates_of(coarse_tallies).mean(1),
        relocation_acceptance=torch.stack(relocation_rates).mean(0) if relocation_rates else means.new_zeros(chains),
    )


def _atoms_kernel(
    c: Index, k: Index, keys: Array, counts: Array, totals: Array, scatter: Array, paths: Record, covariances: Record,
    previous: Array, inverses: Array, means: Array, whitening: Array,
) -> None:  # fmt: skip
    size = size_of(counts, c, k)
    df = covariances.df + size
    factor = cholesky(matrix_of(covariances.scale[c]) + matrix_of(scatter[c, k]))
    own = matrix_of(whitening[c, k])
    if size >= float(FEWEST_ROWS):
        own = relaxed_whitening(own, df, factor, covariances.fixed, keys[c, 8], k, counts.shape[2])
    else:
        own = fresh_whitening(df, factor, covariances.fixed, keys[c, 0], k, counts.shape[2])
    store_matrix(whitening[c, k], own)
    draw_path(c, k, counts, totals, own, paths, keys[c, 1], RELAXATION * min(size, 1.0), previous, inverses, means)


def _swap_atoms_kernel(c: Index, k: Index, order: Array, means: Array, whitening: Array) -> None:
    if int(order[c, k]) != k + 1:
        return
    for t in range(means.shape[1]):
        mean = vector_of(means[c, t, k])
        store_vector(means[c, t, k], vector_of(means[c, t, k + 1]))
        store_vector(means[c, t, k + 1], mean)
    own = matrix_of(whitening[c, k])
    store_matrix(whitening[c, k], matrix_of(whitening[c, k + 1]))
    store_matrix(whitening[c, k + 1], own)
