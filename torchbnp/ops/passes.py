"""Whole Gibbs passes of a normal mixture with autoregressive weights.

Called one by one from Python, the ops of a pass spend a third of its time outside their kernels. As one op, each
thread takes its chains through all the passes without waiting for the others.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.ops.allocation import Allocation, allocate
from torchbnp.ops.dispatch import op
from torchbnp.ops.latents import update_latents
from torchbnp.ops.paths import PathPrior, draw_paths
from torchbnp.ops.rows import Rows
from torchbnp.ops.stick_moves import StickPrior, update_sticks
from torchbnp.ops.stick_swaps import swap_neighbours
from torchbnp.ops.sticks import Sticks
from torchbnp.ops.wishart import WhiteningPrior, draw_whitening

KEYS_PER_PASS = 6
SWAP_EVERY = 3  # passes


@dataclass(frozen=True)
class Mixture:
    sticks: Sticks
    means: Tensor  # (chain, period or 1, component, column)
    whitening: Tensor  # (chain, component, column, column)
    values: Tensor  # the data, with latent values where they are intervals: (chain, column, row)
    allocation: Allocation


class Passes(NamedTuple):
    mixture: Mixture
    stick_acceptance: Tensor  # (chain, move)
    swap_acceptance: Tensor  # (chain,)


@op
def gibbs_passes(
    keys: Tensor, mixture: Mixture, rows: Rows, sticks_prior: StickPrior, paths: PathPrior, covariances: WhiteningPrior
) -> Passes:
    """Update everything but the atoms' hyperparameters, once for each pass. keys: (chain, pass, KEYS_PER_PASS).

    The atoms come first, so those of empty components may be out of date on entry.
    """
    sticks, means, values, allocation = mixture.sticks, mixture.means, mixture.values, mixture.allocation
    stick_rates, swap_rates = [], []
    for index, pass_keys in enumerate(keys.unbind(1)):
        key = pass_keys.unbind(1)
        counts, totals = allocation.counts, allocation.totals
        df, scale = covariances.df + counts.sum(1), covariances.scale[:, None] + allocation.scatter
        whitening = draw_whitening(df, scale, covariances.fixed, key[0])  # before the means, which the scatter is about
        if means.shape[1] == 1:
            counts, totals = counts.sum(1, keepdim=True), totals.sum(1, keepdim=True)
        means = draw_paths(counts, totals, whitening, paths, key[1])
        sticks, rates = update_sticks(key[2], sticks, allocation.counts, sticks_prior)
        stick_rates.append(rates)
        values = update_latents(values, rows, allocation.labels, means, whitening, key[3])
        if index % SWAP_EVERY == 0:  # the labels are about to be redrawn, so they need no permuting
            sticks, order, rate = swap_neighbours(key[4], sticks)
            means = means.take_along_dim(order[:, None, :, None], 2)
            whitening = whitening.take_along_dim(order[..., None, None], 1)
            swap_rates.append(rate)
        allocation = allocate(values, rows, sticks.log_weights, means, whitening, key[5])
    mixture = Mixture(sticks, means, whitening, values, allocation)
    return Passes(mixture, torch.stack(stick_rates).mean(0), torch.stack(swap_rates).mean(0))
