"""Whole Gibbs passes of normal mixtures with stick-breaking weights.

The number of clusters takes about a hundred passes to forget itself. As one op, a pass costs a small part of a sweep.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.distributions import draws
from torchbnp.ops.atoms.paths.reference import PathPrior, draw_paths
from torchbnp.ops.atoms.wishart.reference import draw_whitening
from torchbnp.ops.primitives.random.reference import Stream
from torchbnp.ops.rows.allocation.reference import assign, tally
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.dispatch import op
from torchbnp.ops.weights.beta_sticks.reference import draw_beta_sticks

KEYS_PER_PASS = 8


class StaticPassState(NamedTuple):
    log_weights: Tensor  # (mixture, component)
    means: Tensor  # (mixture, component, column)
    whitening: Tensor  # (mixture, component, column, column)
    scale: Tensor  # of the covariances' prior: (mixture, column, column)
    a: Tensor  # the sticks' shapes: (mixture, component − 1)
    b: Tensor
    centre: Tensor  # m, of the means' prior N(m, V): (mixture, column)
    spread: Tensor  # V's whitening


class Hyperpriors(NamedTuple):
    """Covariances are InverseWishart(df, scale), and the scale is Wishart(scale_df, scale_rate⁻¹).

    m is normal, and V is InverseWishart(spread_df, spread_scale). Their tensors are (mixture, ...).
    """

    df: float
    scale_df: float
    scale_rate: Tensor  # (1, column, column)
    concentration: tuple[float, float] | None  # the shape and rate of a gamma prior on a common b, where a is 1
    spread_df: float
    centre_shift: Tensor  # precision × mean
    centre_precision: Tensor
    spread_scale: Tensor


@op
def static_passes(
    keys: Tensor, values: Tensor, lengths: Tensor, mixtures: StaticPassState, prior: Hyperpriors
) -> StaticPassState:
    """Each pass draws the labels, then the rest. The caller must draw its own labels afterwards.

    keys: (mixture, pass, KEYS_PER_PASS). values: (mixture, column, row), of which each mixture's first `lengths`
    count. The hyperparameters are drawn with the components that no row depends on integrated out.
    """
    log_weights, means, whitening, scale, a, b, centre, spread = mixtures
    place, batch, label = (torch.arange(size, device=keys.device) for size in (values.shape[2], *log_weights.shape))
    rows, spare = Rows(values, values, torch.zeros_like(place), (0, len(place)), ()), len(label)
    free = torch.zeros_like(scale[0, 0], dtype=torch.bool)
    for key in (each.unbind(1) for each in keys.unbind(1)):
        labels = torch.where(place < lengths[:, None], assign(values, log_weights, means, whitening, key[0])[1], spare)
        sums = tally(values, rows, labels, torch.cat([means, means[:, :1]], 1)[:, None])
        counts, totals, scatter = sums.counts[:, 0, :spare], sums.totals[:, :, :spare], sums.scatter[:, :spare]

        occupied = counts.clamp(max=1)
        stacked = (whitening * occupied[..., None, None]).flatten(1, 2)
        df, rate = prior.scale_df + prior.df * occupied.sum(1, keepdim=True), prior.scale_rate + stacked.mT @ stacked
        root = draw_whitening(df, rate[:, None], free, key[1])
        scale = root[:, 0].mT @ root[:, 0]
        whitening = draw_whitening(prior.df + counts, scale[:, None] + scatter, free, key[2])
        centre, spread = _draw_base(key[6], key[7], means, occupied, centre, free, prior)
        precision = spread.mT @ spread
        means_prior = PathPrior(centre, precision, centre, torch.zeros_like(centre), precision)
        means = draw_paths(counts[:, None], totals, whitening, means_prior, key[3])[:, 0]

        if prior.concentration:
            broken = (occupied * (label + 1)).amax(1, keepdim=True).clamp(1, spare - 1)
            log_left = log_weights.masked_fill(label < broken, -torch.inf).logsumexp(1)[:, None, None, None]
            shape, rate_of_b = prior.concentration
            root = draw_whitening(2 * (shape + broken), 2 * (rate_of_b - log_left), free[:1], key[4])
            b = root[..., 0, 0].square().expand_as(a)
        log_weights, order = draw_beta_sticks(key[5], counts, a, b)
        means, whitening = means[batch[:, None], order], whitening[batch[:, None], order]
    return StaticPassState(log_weights, means, whitening, scale, a, b, centre, spread)


def _draw_base(
    spread_key: Tensor, centre_key: Tensor, means: Tensor, occupied: Tensor, centre: Tensor, free: Tensor,
    prior: Hyperpriors,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """V and then m, given the occupied components' means. Returns m and V's whitening."""
    clusters, residuals = occupied.sum(1, keepdim=True), (means - centre[:, None]) * occupied[..., None]
    scale = prior.spread_scale + residuals.mT @ residuals
    spread = draw_whitening(prior.spread_df + clusters, scale[:, None], free, spread_key)[:, 0]
    precision = spread.mT @ spread
    shift = prior.centre_shift + (occupied[:, None] @ means @ precision)[:, 0]
    whole = prior.centre_precision + clusters[..., None] * precision
    return draws.normal_from_precision(shift, whole, Stream(centre_key)), spread  # type: ignore[arg-type]
