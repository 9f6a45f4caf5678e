"""Whole Gibbs passes of a normal mixture with autoregressive weights.

Called one by one from Python, the ops of a pass spend a third of its time outside their kernels. As one op, each
thread takes its chains through all the passes without waiting for the others.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.models.dynamic_ordinal.ops.coarse.reference import MOVES as COARSE_MOVES
from torchbnp.models.dynamic_ordinal.ops.coarse.reference import move_coarse
from torchbnp.models.dynamic_ordinal.ops.relocation.reference import relocate, split_whitening
from torchbnp.ops.atoms.paths.reference import PathPrior, draw_paths
from torchbnp.ops.atoms.relaxation.reference import relax_whitening
from torchbnp.ops.atoms.wishart.reference import WhiteningPrior, draw_whitening
from torchbnp.ops.rows.allocation.reference import Allocation, allocate, tally
from torchbnp.ops.rows.latents.reference import update_latents
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.dispatch import op
from torchbnp.ops.weights.autoregressive.levels.reference import reflect_levels
from torchbnp.ops.weights.autoregressive.moves.reference import StickPrior, update_sticks
from torchbnp.ops.weights.autoregressive.sticks import Sticks
from torchbnp.ops.weights.autoregressive.swaps.reference import swap_neighbours

KEYS_PER_PASS = 10
# In passes. What is slow is the rows' movement between components, so only what drives that is in every one.
STICKS_EVERY, SWAP_EVERY, LATENTS_EVERY, COARSE_EVERY = 2, 3, 3, 6


@dataclass(frozen=True)
class DynamicPassState:
    sticks: Sticks
    means: Tensor  # (chain, period or 1, component, column)
    whitening: Tensor  # (chain, component, column, column)
    values: Tensor  # the data, with latent values where they are intervals: (chain, column, row)
    allocation: Allocation


class Passes(NamedTuple):
    mixture: DynamicPassState
    stick_acceptance: Tensor  # (chain, move)
    level_acceptance: Tensor  # (chain,)
    swap_acceptance: Tensor  # (chain,)
    coarse_acceptance: Tensor  # (chain, move)
    relocation_acceptance: Tensor  # (chain,)


def relocates(rows: Rows, index: int) -> bool:
    """Whether this pass moves labels with their latent values. With one coarse column that does not repay its cost."""
    return len(rows.coarse_columns) > 1 and index % SWAP_EVERY > 0


def latent_updates(rows: Rows, index: int) -> list[tuple[int, bool]]:
    """The columns whose latent values this pass redraws, each with whether its coarse moves come first."""
    is_due = index % COARSE_EVERY < LATENTS_EVERY
    columns = rows.latent_columns[index % LATENTS_EVERY :: LATENTS_EVERY]
    return [(column, is_due and column in rows.coarse_columns) for column in columns]


@op
def gibbs_passes(
    keys: Tensor,
    mixture: DynamicPassState,
    rows: Rows,
    sticks_prior: StickPrior,
    paths: PathPrior,
    covariances: WhiteningPrior,
) -> Passes:
    """Update everything but the atoms' hyperparameters, once for each pass. keys: (chain, pass, KEYS_PER_PASS).

    The atoms come first, so those of empty components may be out of date on entry.
    """
    sticks, means, whitening = mixture.sticks, mixture.means, mixture.whitening
    values, allocation = mixture.values, mixture.allocation
    stick_rates, level_rates, swap_rates, coarse_rates, relocation_rates = [], [], [], [], []
    for index, pass_keys in enumerate(keys.unbind(1)):
        key = pass_keys.unbind(1)
        labels, counts, totals, scatter = allocation
        # The covariances come before the means, which the scatter is about.
        conditional = covariances.df + counts.sum(1), covariances.scale[:, None] + scatter, covariances.fixed
        fresh = draw_whitening(*conditional, key[0])
        whitening = relax_whitening(whitening, fresh, counts.sum(1), *conditional, key[8])
        if means.shape[1] == 1:
            counts, totals = counts.sum(1, keepdim=True), totals.sum(1, keepdim=True)
        means = draw_paths(counts, totals, whitening, paths, key[1], means)
        if index % STICKS_EVERY == 0:
            sticks, rates = update_sticks(key[2], sticks, allocation.counts, sticks_prior)
            stick_rates.append(rates)
        sticks, rate = reflect_levels(key[7], sticks, allocation.counts)
        level_rates.append(rate)
        for column, with_moves in latent_updates(rows, index):
            if with_moves:
                state = values, rows, labels, means, whitening
                means, whitening, rates = move_coarse(key[6] + column, column, *state, paths, covariances)
                coarse_rates.append(rates)
            alone = replace(rows, latent_columns=(column,))
            values = update_latents(values, alone, labels, means, whitening, key[3])
        if index % SWAP_EVERY == 0:
            sticks, order, rate = swap_neighbours(key[4], sticks)
            means = means.take_along_dim(order[:, None, :, None], 2)
            whitening = whitening.take_along_dim(order[..., None, None], 1)
            labels = order.argsort(1).gather(1, labels)
            swap_rates.append(rate)
        if relocates(rows, index):
            sequential, fine = split_whitening(whitening, rows.coarse_columns)
            proposed = allocate(values, rows, sticks.log_weights, means, fine, key[5], labels).labels
            values, labels, rate = relocate(values, rows, labels, proposed, means, sequential, key[9])
            allocation = tally(values, rows, labels, means)
            relocation_rates.append(rate)
        else:  # the first is a plain draw, since an improbable label's mirror image may be as improbable
            allocation = allocate(values, rows, sticks.log_weights, means, whitening, key[5], labels if index else None)
    mixture = DynamicPassState(sticks, means, whitening, values, allocation)
    none = means.new_zeros(len(keys), len(COARSE_MOVES))
    every = stick_rates, level_rates, swap_rates, coarse_rates or [none], relocation_rates or [none[:, 0]]
    return Passes(mixture, *(torch.stack(rates).mean(0) for rates in every))
