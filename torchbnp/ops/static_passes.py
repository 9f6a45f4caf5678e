"""Whole Gibbs passes of normal mixtures with stick-breaking weights, under fixed hyperparameters.

The number of clusters takes about a hundred passes to forget itself. As one op, a pass costs a small part of a sweep.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.ops.allocation import assign, tally
from torchbnp.ops.beta_sticks import draw_beta_sticks
from torchbnp.ops.dispatch import op
from torchbnp.ops.paths import PathPrior, draw_paths
from torchbnp.ops.rows import Rows
from torchbnp.ops.wishart import WhiteningPrior, draw_whitening

KEYS_PER_PASS = 4


class Mixtures(NamedTuple):
    log_weights: Tensor  # (mixture, component)
    means: Tensor  # (mixture, component, column)
    whitening: Tensor  # (mixture, component, column, column)


@op
def static_passes(
    keys: Tensor, values: Tensor, lengths: Tensor, mixtures: Mixtures, sticks: tuple[Tensor, Tensor],
    means_prior: PathPrior, covariances: WhiteningPrior,
) -> Mixtures:  # fmt: skip
    """Each pass draws the labels, covariances, means and sticks. The caller must draw its own labels afterwards.

    keys: (mixture, pass, KEYS_PER_PASS). values: (mixture, column, row), of which each mixture's first `lengths`
    count. sticks: the shapes for `draw_beta_sticks`.
    """
    log_weights, means, whitening = mixtures
    place, batch = (torch.arange(size, device=keys.device) for size in (values.shape[2], len(keys)))
    rows, spare = Rows(values, values, torch.zeros_like(place), (0, len(place)), ()), means.shape[1]
    for key in (each.unbind(1) for each in keys.unbind(1)):
        labels = torch.where(place < lengths[:, None], assign(values, log_weights, means, whitening, key[0])[1], spare)
        _, counts, totals, scatter = tally(values, rows, labels, torch.cat([means, means[:, :1]], 1)[:, None])
        counts, totals, scale = (
            counts[..., :spare],
            totals[:, :, :spare],
            covariances.scale[:, None] + scatter[:, :spare],
        )
        whitening = draw_whitening(covariances.df + counts[:, 0], scale, covariances.fixed, key[1])
        means = draw_paths(counts, totals, whitening, means_prior, key[2])[:, 0]
        log_weights, order = draw_beta_sticks(key[3], counts[:, 0], *sticks)
        means, whitening = means[batch[:, None], order], whitening[batch[:, None], order]
    return Mixtures(log_weights, means, whitening)
