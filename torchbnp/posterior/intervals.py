"""The likelihood of rows whose values are points, intervals or missing, under Gaussian mixtures."""

import math
from itertools import product

import numpy as np
import torch
from torch import Tensor

from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI, normal_masses
from torchbnp.ops.summaries.boxes.reference import mass_and_quantiles
from torchbnp.posterior.mixture import GaussianMixture

NEGLIGIBLE = -13.0  # log of the share of a row's density below which a component is left out of its quadrature
NARROW = 0.15  # on the standard scale
SOBOL_NODES = 128

_POINT, _BOUNDED, _OPEN, _MISSING, _NARROW = range(5)
_GAUSS_NODES = {_NARROW: 2, _BOUNDED: 4, _OPEN: 16}


def level_log_likelihoods(
    mixture: GaussianMixture, lower: Tensor, upper: Tensor, edges: Tensor, offsets: Tensor | None = None
) -> Tensor:
    """log p(a row's covariates, and the last column lying between each pair of edges), as (chain, draw, row, level).

    The mixture has batch (chain, draw). lower and upper: (row, covariate). Points contribute a density, intervals a
    probability, and missing values nothing. Intervals are integrated by Genz's separation of variables, with
    Gauss–Legendre nodes if at most one is wide, and otherwise Sobol points.

    offsets: added to the log weights for each row, (chain, draw, component, row).
    """
    bounds = torch.cat([lower, upper], 1)
    bounds, inverse = unique_rows(bounds) if offsets is None else (bounds, torch.arange(len(bounds)))
    lower, upper = bounds[:, : lower.shape[1]], bounds[:, lower.shape[1] :]
    open_ends = lower.isinf().long() + upper.isinf().long()
    kinds = torch.where(lower == upper, _POINT, _BOUNDED + open_ends)
    several = ((kinds == _BOUNDED) | (kinds == _OPEN)).sum(1, keepdim=True) > 1
    patterns, members = unique_rows(
        kinds.masked_fill(several & (kinds == _BOUNDED) & (upper - lower < NARROW), _NARROW)
    )
    result = lower.new_empty(*mixture.log_weights.shape[:2], len(lower), len(edges) - 1)
    for index, pattern in enumerate(patterns):
        rows = members == index
        own = None if offsets is None else offsets[..., rows].flatten(0, 1)
        result[:, :, rows] = _for_pattern(mixture, lower[rows], upper[rows], edges, pattern.tolist(), own)
    return result[:, :, inverse]


def row_log_likelihoods(
    mixture: GaussianMixture, lower: Tensor, upper: Tensor, offsets: Tensor | None = None
) -> Tensor:
    """log p(row), as (chain, draw, row). lower and upper: (row, column)."""
    whole_line = lower.new_tensor([-math.inf, math.inf])
    if offsets is not None:
        return level_log_likelihoods(mixture.padded(), lower, upper, whole_line, offsets)[..., 0]
    exact = (lower == upper).all(1)
    result = lower.new_empty(*mixture.log_weights.shape[:2], len(lower))
    if exact.any():
        result[..., exact] = mixture.log_density(lower[exact])
    if not exact.all():
        result[..., ~exact] = level_log_likelihoods(mixture.padded(), lower[~exact], upper[~exact], whole_line)[..., 0]
    return result


def unique_rows(table: Tensor) -> tuple[Tensor, Tensor]:
    if table.shape[1] == 0:
        return table[:1], torch.zeros(len(table), dtype=torch.int64)
    unique, inverse = np.unique(table.numpy(), axis=0, return_inverse=True)
    return torch.from_numpy(unique), torch.from_numpy(inverse.ravel())


def _for_pattern(
    mixture: GaussianMixture, lower: Tensor, upper: Tensor, edges: Tensor, kinds: list[int], offsets: Tensor | None
) -> Tensor:
    points = [j for j, kind in enumerate(kinds) if kind == _POINT]
    # Narrow intervals come first: all that follows them then varies little over their nodes.
    intervals = sorted((j for j, kind in enumerate(kinds) if kind in _GAUSS_NODES), key=lambda j: kinds[j] != _NARROW)
    nodes, node_weights = _nodes([kinds[j] for j in intervals])
    low, high = lower[:, intervals], upper[:, intervals]

    def evaluate(chunk: GaussianMixture, offset: Tensor | float = 0.0) -> Tensor:
        given = chunk.given(lower[:, points])
        log_joint = given.log_joint + offset
        relevance = log_joint
        if intervals:  # a rough log probability of the first interval, to tell which components can matter
            nearest = given.means[:, :, 0].clamp(low[:, 0], high[:, 0])
            distance = (nearest - given.means[:, :, 0]) / given.factor[:, :, 0, :1]
            width = ((high[:, 0] - low[:, 0]) / given.factor[:, :, 0, :1]).log() - LOG_ROOT_TWO_PI
            relevance = log_joint - 0.5 * distance**2 + width.clamp(max=0)
        draw, component, row = (relevance > relevance.amax(1, keepdim=True) + NEGLIGIBLE).nonzero(as_tuple=True)

        factor = given.factor[draw, component][..., None]
        centres = given.means[draw, component, :, row][..., None]  # (cell, column, node)
        log_mass = log_joint[draw, component, row][:, None]
        for j in range(len(intervals)):
            ends = [(bound[row, j, None] - centres[:, j]) / factor[:, j, j] for bound in (low, high)]
            log_inside, quantiles = mass_and_quantiles(ends[0], ends[1], nodes[:, j])
            log_mass = log_mass + log_inside
            centres = centres + factor[:, :, j] * quantiles[:, None]
        shares = normal_masses((edges - centres[:, -1, :, None]) / factor[:, -1, -1, :, None])

        cell = draw * len(lower) + row
        largest = log_mass.new_full((len(log_joint) * len(lower),), -math.inf)
        largest = largest.scatter_reduce(0, cell, log_mass.amax(1), "amax")
        terms = (((log_mass - largest[cell, None]).exp() * node_weights)[..., None] * shares).sum(1)
        total = terms.new_zeros(len(largest), terms.shape[1]).index_add_(0, cell, terms)
        return (total.log() + largest[:, None]).unflatten(0, (-1, len(lower)))

    ordered, beside = mixture.marginal([*points, *intervals, len(kinds)]), [] if offsets is None else [offsets]
    return ordered.in_chunks(evaluate, len(lower) * len(node_weights), *beside)


def _nodes(kinds: list[int]) -> tuple[Tensor, Tensor]:
    """Points in the unit cube, (node, interval), and their weights."""
    if not kinds:
        return torch.empty(1, 0), torch.ones(1, dtype=torch.float64)
    counts = [_GAUSS_NODES[kind] for kind in kinds]
    if len(kinds) - kinds.count(_NARROW) <= 1 and math.prod(counts) <= SOBOL_NODES:
        rules = [np.polynomial.legendre.leggauss(count) for count in counts]
        points, weights = (np.array(list(product(*each))) for each in zip(*rules, strict=True))
        return torch.from_numpy((points + 1) / 2), torch.from_numpy((weights / 2).prod(1))
    cube = torch.quasirandom.SobolEngine(len(kinds)).draw(SOBOL_NODES, dtype=torch.float64) + 0.5 / SOBOL_NODES
    return cube, torch.full((SOBOL_NODES,), 1 / SOBOL_NODES, dtype=torch.float64)
