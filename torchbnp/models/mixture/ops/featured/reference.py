"""Gibbs passes of a Dirichlet process mixture whose rows have groups, counts or nominal values too.

All three give a row log weights that are linear in a few features: its group's indicator, a count, whether that was
observed, and each level's indicator. The `slopes` of the groups are their own log weights. Those of the other
features are logs of Dirichlet variables, in blocks: a nominal column's levels, or a count's p and 1 − p.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.components.grouped_kernel import SMALLEST_SHAPE
from torchbnp.distributions import draws
from torchbnp.models.mixture.ops.passes.reference import DirichletPassState, Priors, draw_atoms
from torchbnp.ops.primitives.random.reference import STRIDE, Stream, normals, poissons, uniforms
from torchbnp.ops.rows.allocation.reference import tally
from torchbnp.ops.rows.labels import sum_by_label
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.rows.row_weights.reference import draw_row_labels
from torchbnp.ops.runtime.dispatch import op
from torchbnp.ops.weights.dirichlet_sticks.reference import Pieces, draw_dirichlet_sticks

KEYS_PER_PASS = 7
STICKS, LABELS, TABLES, SLOPES = range(3, KEYS_PER_PASS)
WALK_STEP, MOST_REJECTIONS = 0.6, 1e12  # beyond that a Poisson variable is its mean


class Features(NamedTuple):
    """Without groups the first feature is 1 in every row, and its slopes are the common log weights."""

    places: Tensor  # the features that each row has, its group's first: (1 or chain, row, entry)
    amounts: Tensor  # their values
    group_sizes: Tensor  # (1, group)
    has_groups: bool
    group_prior: tuple[float, float]  # the shape and rate of α's gamma prior, or zeros to hold it
    block_ends: Tensor  # (1, 1 + block), which begin with the number of groups
    priors: Tensor  # a feature's Dirichlet shape is its prior + its scale × its sum: (1 or chain, feature)
    scales: Tensor  # which also multiply its slope


class FeaturedState(NamedTuple):
    mixture: DirichletPassState
    slopes: Tensor  # (chain, feature, component)
    sums: Tensor  # of each component's rows, likewise
    group_concentration: Tensor  # (chain,)


@op
def featured_passes(
    keys: Tensor, state: FeaturedState, rows: Rows, priors: Priors, features: Features
) -> FeaturedState:
    """Each pass draws the normal atoms and latent values, the tables, the weights, the slopes and the labels."""
    mixture, slopes, sums, concentration = state
    chain = torch.arange(len(keys), device=keys.device)[:, None]
    for key in (each.unbind(1) for each in keys.unbind(1)):
        mixture, pieces, tables = draw_atoms(key, mixture, rows, priors), mixture.pieces, sums[:, 0]
        if features.has_groups:
            tables = draw_tables(key[TABLES], sums, pieces, priors.renormalised, concentration, features)
            concentration = walk_concentration(key[TABLES] + STRIDE, concentration, tables.sum(1), features)
            if priors.renormalised:
                pieces = pieces._replace(
                    rejections=draw_rejections(key[TABLES] + STRIDE + STRIDE, tables.sum(1), pieces.edge)
                )
        pieces, order = draw_dirichlet_sticks(key[STICKS], tables, pieces, priors.concentration, priors.renormalised)
        means, whitening = mixture.means[chain, order], mixture.whitening[chain, order]
        sums = sums.take_along_dim(order[:, None], 2)
        slopes = draw_slopes(key[SLOPES], sums, pieces.log_masses, concentration, features)
        labels = draw_row_labels(mixture.values, _row_weights(slopes, features), means, whitening, key[LABELS])
        allocation, sums = (
            tally(mixture.values, rows, labels, means[:, None]),
            feature_sums(labels, features, sums.shape[2]),
        )
        mixture = mixture._replace(pieces=pieces, means=means, whitening=whitening, allocation=allocation)
    return FeaturedState(mixture, slopes, sums, concentration)


def draw_tables(
    key: Tensor, sums: Tensor, pieces: Pieces, renormalised: bool, concentration: Tensor, features: Features
) -> Tensor:
    """Row i, from 0, of a group's rows in component k opens a table with probability αβ_k / (αβ_k + i)."""
    log_total = (-pieces.edge.expm1()).log() if renormalised else 0 * pieces.edge
    shapes = concentration[:, None] * (pieces.log_masses - log_total[:, None]).exp()
    groups, rows = features.group_sizes.shape[1], features.places.shape[1]
    cells = sums[:, :groups].mT.flatten(1)
    ends, place = cells.cumsum(1), torch.arange(rows, dtype=cells.dtype, device=key.device).repeat(len(key), 1)
    cell = torch.searchsorted(ends, place, right=True)
    earlier, shape = place - (ends - cells).gather(1, cell), shapes.gather(1, cell // groups)
    opens = (earlier == 0) | (uniforms(key, rows) * (shape + earlier) < shape)
    return sum_by_label(opens.to(cells.dtype)[..., None], cell // groups, sums.shape[2])[..., 0]


def walk_concentration(key: Tensor, concentration: Tensor, tables: Tensor, features: Features) -> Tensor:
    """p(α | tables) ∝ prior × α^tables × Π_g Γ(α) / Γ(α + n_g). The walk is on its logarithm."""
    shape, rate = features.group_prior

    def log_density(alpha: Tensor) -> Tensor:
        seatings = (alpha[:, None].lgamma() - (alpha[:, None] + features.group_sizes).lgamma()).sum(1)
        return (shape + tables) * alpha.log() - rate * alpha + seatings

    if not rate:
        return concentration
    proposed = concentration * (WALK_STEP * normals(key)).exp()
    accepted = uniforms(key, start=1).log() < log_density(proposed) - log_density(concentration)
    return torch.where(accepted, proposed, concentration)


def draw_rejections(key: Tensor, tables: Tensor, edge: Tensor) -> Tensor:
    """They are negative binomial given the tables, so they change with them."""
    stream = Stream(key)
    mean = (draws.log_gamma(tables, stream) + edge - (-edge.expm1()).log()).exp()  # type: ignore[arg-type]
    return torch.where(mean < MOST_REJECTIONS, poissons(stream.next_key(), mean), mean)


def draw_slopes(key: Tensor, sums: Tensor, log_masses: Tensor, concentration: Tensor, features: Features) -> Tensor:
    """A group's weights are Dirichlet(αβ + its counts), over the components. The other blocks are over features."""
    groups, scales = features.group_sizes.shape[1], features.scales[..., None]
    common = concentration[:, None] * log_masses.softmax(1)
    shapes = features.priors[..., None] + scales * sums
    shapes[:, :groups] += common.masked_fill(common < SMALLEST_SHAPE, 0)[:, None]
    log_gammas = draws.log_gamma(shapes, Stream(key))  # type: ignore[arg-type]
    weights = log_gammas[:, :groups].log_softmax(2) if features.has_groups else log_masses[:, None]
    block = torch.bucketize(torch.arange(groups, sums.shape[1], device=key.device), features.block_ends[0], right=True)
    own = log_gammas[:, groups:]
    totals = torch.where((block[:, None] == block)[..., None], own[:, None], -torch.inf).logsumexp(2)
    return torch.cat([weights, scales[:, groups:] * (own - totals)], 1)


def feature_sums(labels: Tensor, features: Features, components: int) -> Tensor:
    cells = (features.places * components + labels[..., None]).flatten(1)
    amounts = features.amounts.expand(len(labels), -1, -1).flatten(1)[..., None]
    return sum_by_label(amounts, cells, features.priors.shape[1] * components).view(len(labels), -1, components)


def _row_weights(slopes: Tensor, features: Features) -> Tensor:
    """(chain, row, component)."""
    chain = torch.arange(len(slopes), device=slopes.device)[:, None, None]
    return (features.amounts[..., None] * slopes[chain, features.places]).sum(2)
