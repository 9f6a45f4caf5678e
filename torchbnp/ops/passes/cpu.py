"""Gibbs passes as a chain of kernels that update copies of the state in place."""

import math
from functools import partial

import numpy as np
from torch import Tensor

from torchbnp.ops.allocation.cpu import allocation_kernel, tally_kernel
from torchbnp.ops.allocation.reference import Allocation
from torchbnp.ops.coarse.cpu import coarse_kernel
from torchbnp.ops.coarse.reference import MOVES as COARSE_MOVES
from torchbnp.ops.latents.cpu import latents_kernel
from torchbnp.ops.passes.reference import STICKS_EVERY, SWAP_EVERY, DynamicPassState, Passes, latent_updates, relocates
from torchbnp.ops.paths.cpu import paths_kernel
from torchbnp.ops.paths.reference import PathPrior
from torchbnp.ops.relaxation.cpu import relaxation_kernel
from torchbnp.ops.relaxation.reference import RELAXATION
from torchbnp.ops.relocation.cpu import relocation_kernel, split_kernel
from torchbnp.ops.relocation.reference import fine_first
from torchbnp.ops.rows import Rows
from torchbnp.ops.runtime.cpu_launch import copy, empty, launch
from torchbnp.ops.runtime.jit import MOST_UNROLLED, Array, Arrays, kernel, static
from torchbnp.ops.stick_levels.cpu import levels_kernel
from torchbnp.ops.stick_moves.cpu import sticks_kernel
from torchbnp.ops.stick_moves.reference import MOVES, StickPrior
from torchbnp.ops.stick_swaps.cpu import swap_kernel
from torchbnp.ops.sticks import Sticks
from torchbnp.ops.wishart.cpu import whitening_kernel
from torchbnp.ops.wishart.reference import WhiteningPrior


def gibbs_passes(
    keys: Tensor,
    mixture: DynamicPassState,
    rows: Rows,
    sticks_prior: StickPrior,
    paths: PathPrior,
    covariances: WhiteningPrior,
) -> Passes:
    if mixture.values.shape[1] > MOST_UNROLLED:
        return NotImplemented
    sticks = tuple(copy(tensor) for tensor in vars(mixture.sticks).values())
    allocation = Allocation(*(copy(tensor) for tensor in mixture.allocation))
    means, whitening, values = copy(mixture.means), copy(mixture.whitening), copy(mixture.values)
    rates = [empty(len(keys), *shape) for shape in ([len(MOVES)], [], [], [len(COARSE_MOVES)], [])]
    run = partial(_run, rows, np.array(sticks_prior, float), covariances.df, covariances.fixed.numpy())
    launch(
        run,
        keys,
        rows.lower,
        rows.upper,
        paths,
        covariances.scale,
        sticks,
        means,
        whitening,
        values,
        allocation,
        *rates,
    )
    return Passes(DynamicPassState(Sticks(*sticks), means, whitening, values, allocation), *rates)


def _run(
    rows: Rows, sticks_prior: Array, prior_df: float, fixed: Array, keys: Array, lower: Array, upper: Array,
    path_prior: Arrays, prior_scale: Array, sticks: Arrays, means: Array, whitening: Array, values: Array,
    allocation: Arrays, stick_acceptance: Array, level_acceptance: Array, swap_acceptance: Array,
    coarse_acceptance: Array, relocation_acceptance: Array,
) -> None:  # fmt: skip
    shared, paths, concentration, persistence, log_weights = sticks
    labels, counts, totals, scatter = allocation
    offsets, columns = np.array(rows.offsets), static(values.shape[1])
    data = values, lower, upper, offsets
    chains, passes, _ = keys.shape
    stick_rates = np.empty((math.ceil(passes / STICKS_EVERY), chains, len(MOVES)))
    level_rates, swap_rates = np.empty((passes, chains)), np.empty((math.ceil(passes / SWAP_EVERY), chains))
    coarse_rates: list[Array] = []
    relocation_rates: list[Array] = []
    coarse, sequence = np.array(rows.coarse_columns), np.array(fine_first(len(columns), rows.coarse_columns))
    sequential, fine = np.empty_like(whitening), np.empty_like(whitening)
    order = np.empty((chains, whitening.shape[1]), np.int64)
    df, scale, fresh = np.empty(order.shape), np.empty_like(scatter), np.empty_like(whitening)

    for index, key in enumerate(np.ascontiguousarray(keys.transpose(1, 2, 0))):
        add_prior(counts, scatter, float(prior_df), prior_scale, df, scale)
        whitening_kernel(df, scale, fixed, key[0], columns, fresh)
        relaxation_kernel(fresh, counts.sum(1), df, scale, fixed, key[8], columns, whitening)
        pooled = (counts.sum(1)[:, None], totals.sum(1)[:, None]) if means.shape[1] == 1 else (counts, totals)
        paths_kernel(*pooled, whitening, *path_prior, key[1], RELAXATION, columns, means)
        if index % STICKS_EVERY == 0:
            sticks_kernel(key[2], counts, sticks_prior, *sticks, stick_rates[index // STICKS_EVERY])
        levels_kernel(key[7], counts, *sticks, level_rates[index])
        for column, with_moves in latent_updates(rows, index):
            if with_moves:
                coarse_rates.append(np.empty_like(coarse_acceptance))
                priors = *path_prior, float(prior_df), prior_scale, fixed
                coarse_kernel(key[6] + column, column, *data, labels, *priors, means, whitening, coarse_rates[-1])
            latents_kernel(*data, np.array([column]), labels, means, whitening, key[3], columns)
        if index % SWAP_EVERY == 0:
            swap_kernel(
                concentration, persistence, key[4], shared, paths, log_weights, order, swap_rates[index // SWAP_EVERY]
            )
            reorder(order, means)
            reorder(order, whitening.reshape(chains, 1, order.shape[1], -1))
            relabel(order, labels)
        if relocates(rows, index):
            relocation_rates.append(np.empty(chains))
            split_kernel(whitening, sequence, len(coarse), sequential, fine)
            proposed, no_sums = labels.copy(), (counts[:, :0].copy(), totals, scatter)
            allocation_kernel(
                values, offsets[None], log_weights, means, fine, key[5], True, columns, proposed, *no_sums
            )
            relocation_kernel(*data, coarse, labels, proposed, means, sequential, key[9], relocation_rates[-1])
            tally_kernel(values, offsets, labels, means, columns, counts, totals, scatter)
        else:
            allocation_kernel(
                values, offsets[None], log_weights, means, whitening, key[5], index > 0, columns, *allocation
            )
    stick_acceptance[:], swap_acceptance[:] = stick_rates.mean(0), swap_rates.mean(0)
    level_acceptance[:] = level_rates.mean(0)
    coarse_acceptance[:] = np.mean(coarse_rates, 0) if coarse_rates else 0
    relocation_acceptance[:] = np.mean(relocation_rates, 0) if relocation_rates else 0


@kernel
def add_prior(counts: Array, scatter: Array, prior_df: float, prior_scale: Array, df: Array, scale: Array) -> None:
    chains, components, size, _ = scatter.shape
    for c in range(chains):
        for k in range(components):
            df[c, k] = prior_df
            for t in range(counts.shape[1]):
                df[c, k] += counts[c, t, k]
            for i in range(size):
                for j in range(size):
                    scale[c, k, i, j] = prior_scale[c, i, j] + scatter[c, k, i, j]


@kernel
def reorder(order: Array, atoms: Array) -> None:
    """order: the old label of each new one. atoms: (chain, period, component, entry)."""
    chains, periods, components, entries = atoms.shape
    old = np.empty((components, entries))
    for c in range(chains):
        for t in range(periods):
            for k in range(components):
                for i in range(entries):
                    old[k, i] = atoms[c, t, k, i]
            for k in range(components):
                for i in range(entries):
                    atoms[c, t, k, i] = old[np.uint64(order[c, k]), i]


@kernel
def relabel(order: Array, labels: Array) -> None:
    new = np.empty(order.shape[1], np.int64)
    for c in range(len(order)):
        for k in range(len(new)):
            new[order[c, k]] = k
        for row in range(labels.shape[1]):
            labels[c, row] = new[np.uint64(labels[c, row])]
