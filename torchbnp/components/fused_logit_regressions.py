"""`logit_regressions` as one kernel, for a `RegressionFamily` of one response. The lanes share components or rows."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbnp.base.named import Named
from torchbnp.components.covariances import CovariancePrior
from torchbnp.components.family import Members
from torchbnp.components.fused_covariances import draw_scale_of_many
from torchbnp.components.fused_means import draw_common_means
from torchbnp.components.normal import NormalBase
from torchbnp.components.regression import RegressionFamily
from torchbnp.ops.atoms.wishart.fused import draw_whitening_among
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.primitives.matrices.fused import factorise, solve_lower, solve_transposed
from torchbnp.ops.primitives.normal.cpu import truncated_normal_quantile
from torchbnp.ops.primitives.random.cpu import following, normal, uniform
from torchbnp.ops.rows.fused_choice import choose_labels
from torchbnp.ops.runtime.jit import Array, Index, Key, Record, kernel, leaf, vectorise
from torchbnp.ops.runtime.shares import copy_of, launch_chains, scratch
from torchbnp.weights import fused_logit_sticks
from torchbnp.weights.fused_logit_sticks import set_log_weights
from torchbnp.weights.fused_logit_sticks import update as update_sticks
from torchbnp.weights.logit_sticks import LogitSticks

MOST_TERMS = 24  # beyond this, matrix products are faster than the kernel's loops
PRECISION, SPARE = range(2)  # of `matrices`


class Prior(NamedTuple):
    design: Tensor  # (term, row)
    lower: Tensor  # of the response: (1 or chain, row)
    upper: Tensor
    has_latents: bool
    centre: Tensor  # the mean and variance of m, and the scale and df of V
    centre_variance: Tensor
    spread_scale: Tensor
    spread_df: float
    df: float  # of each σ_k², and then of their scale, with its mean
    scale_df: float
    scale_mean: Tensor
    none_fixed: Tensor  # (term,)


class Regressions(NamedTuple):
    """The state, and then scratch. The shapes leave out the chain, which comes first."""

    centre: Tensor  # m: (term,)
    spread: Tensor  # V's whitening
    scale: Tensor  # (1, 1)
    coefficients: Tensor  # (component, term)
    whitening: Tensor  # (component, 1, 1)
    values: Tensor  # (row,)
    labels: Tensor
    counts: Tensor  # (component,)
    moments: Tensor  # (component, term + 1, term + 1)
    matrices: Tensor  # (matrix, term, term)
    numbers: Tensor  # (component, 1, 1)
    systems: Tensor  # (component, term, term)
    terms: Tensor  # (component, row)
    lines: Tensor  # (2, row)


def can_fuse(sticks: LogitSticks, family: Any) -> bool:
    if type(family) is not RegressionFamily or type(family.covariances) is not CovariancePrior:
        return False
    is_learned = family.means.learned and family.covariances.learns_scale
    has_every_term = family.layout.outcomes == 1 and len(family.layout.term) == family.layout.terms
    return is_learned and has_every_term and max(family.layout.terms, len(sticks.sd)) <= MOST_TERMS


def passes(sticks: LogitSticks, family: Any, key: Tensor, state: Any, count: int) -> tuple[Any, Named]:
    (_, components, size), rows = state.atoms["means"].shape, len(sticks.terms)
    hyper, members = state.base.hyper, state.members
    given = [hyper.intercept, hyper.whitening, state.base.scale, state.atoms["means"], state.atoms["whitening"]]
    given += [members.values[:, 0], members.labels, members.counts, members.statistics["moments"]]
    shapes = (2, size, size), (components, 1, 1), (components, size, size), (components, rows), (2, rows)
    own = Regressions(*map(copy_of, given), *(scratch(key, *shape) for shape in shapes))
    weights = fused_logit_sticks.packed(sticks, state.sticks, key)
    launch_chains(_passes_kernel, key, count, _prior_of(family), own, weights, size=10 * count * rows)
    new = replace(
        state,
        sticks=weights.coefficients,
        base=NormalBase(replace(hyper, intercept=own.centre, whitening=own.spread), own.scale),
        atoms={"means": own.coefficients, "whitening": own.whitening},
        members=Members(own.values[:, None], own.labels, own.counts, {"moments": own.moments}),
    )
    return new, fused_logit_sticks.rates_of(weights, count)


def _prior_of(family: RegressionFamily) -> Prior:
    means, covariances, rows = family.means.prior, family.covariances, family.rows
    return Prior(
        family.design, rows.lower[:, -1], rows.upper[:, -1], bool(rows.latent_columns), means.intercept_mean,
        means.intercept_variance, means.innovation_scale, float(means.innovation_df), float(covariances.df),
        float(covariances.scale_df), covariances.scale_mean, torch.zeros_like(means.intercept_mean, dtype=torch.bool),
    )  # fmt: skip


@kernel
def _passes_kernel(
    first: Index, chains: int, keys: Array, count: int, prior: Record, own: Record, sticks: Record
) -> None:
    for c in range(first, first + chains):
        key = keys[c]
        for _ in range(count):
            key = update_sticks(key, sticks, c, own.labels[c], own.counts[c])
            key = _draw_base(key, prior, own, c)
            for k in range(lane(), own.counts.shape[1], lanes()):
                _draw_variance(key, prior, own, c, k)
                _draw_coefficients(following(key, 1), own, c, k)
            barrier()
            key = following(key, 2)
            if prior.has_latents:
                _draw_latents(key, prior, own, c)
                key = following(key, 1)
            _swap_atoms(own, c, sticks.order[c])
            set_log_weights(sticks, c, own.terms[c])
            for k in range(own.counts.shape[1]):
                _add_log_densities(
                    prior.design, own.values[c], own.coefficients[c, k], own.whitening[c, k, 0, 0], own.lines[c, 0],
                    own.terms[c, k],
                )  # fmt: skip
            choose_labels(key, own.terms[c], own.lines[c, 0], own.lines[c, 1], own.labels[c])
            _set_moments(prior.design, own.values[c], own.labels[c], own.counts[c], own.moments[c])
            key = following(key, 1)


@leaf
def _draw_base(key: Key, prior: Record, own: Record, c: int) -> Key:
    if lane() == 0:
        draw_common_means(
            key, own.counts[c], own.coefficients[c], prior.centre, prior.centre_variance, prior.spread_df,
            prior.spread_scale, prior.none_fixed, own.matrices[c, SPARE], own.centre[c], own.spread[c],
            own.matrices[c, PRECISION],
        )  # fmt: skip
        draw_scale_of_many(
            following(key, 2), own.counts[c], own.whitening[c], prior.df, prior.scale_df, prior.scale_mean,
            prior.none_fixed, own.numbers[c, 0], own.numbers[c, 1], own.scale[c],
        )  # fmt: skip
    barrier()
    return following(key, 4)


@leaf
def _draw_variance(key: Key, prior: Record, own: Record, c: int, k: int) -> None:
    """Given β_k. Its rows' sum of squares is yᵀy − 2βᵀXᵀy + βᵀXᵀXβ."""
    coefficients = own.coefficients[c, k]
    moments = own.moments[c, k]
    size = coefficients.shape[0]
    squares = moments[size, size]
    for i in range(size):
        squares -= 2.0 * coefficients[i] * moments[size, i]
        for j in range(size):
            squares += coefficients[i] * moments[i, j] * coefficients[j]
    own.numbers[c, k, 0, 0] = own.scale[c, 0, 0] + squares
    df = prior.df + own.counts[c, k]
    draw_whitening_among(key, k, own.counts.shape[1], df, own.numbers[c, k], prior.none_fixed, own.whitening[c, k])


@leaf
def _draw_coefficients(key: Key, own: Record, c: int, k: int) -> None:
    """β_k has the precision V⁻¹ + XᵀX / σ², and that times its mean is V⁻¹m + Xᵀy / σ²."""
    coefficients = own.coefficients[c, k]
    moments = own.moments[c, k]
    system = own.systems[c, k]
    size = coefficients.shape[0]
    precision = own.whitening[c, k, 0, 0] ** 2
    for i in range(size):
        shift = precision * moments[size, i]
        for j in range(size):
            shift += own.matrices[c, PRECISION, i, j] * own.centre[c, j]
            system[i, j] = own.matrices[c, PRECISION, i, j] + precision * moments[i, j]
        coefficients[i] = shift
    factorise(system, size)
    solve_lower(system, coefficients, size)
    for i in range(size):
        coefficients[i] = coefficients[i] + normal(key, k * size + i)
    solve_transposed(system, coefficients, size)


@leaf
def _draw_latents(key: Key, prior: Record, own: Record, c: int) -> None:
    size = prior.design.shape[0]
    rows = prior.design.shape[1]
    lower = prior.lower[c % prior.lower.shape[0]]
    upper = prior.upper[c % prior.upper.shape[0]]
    for row in range(lane(), rows, lanes()):
        if lower[row] < upper[row]:
            k = int(own.labels[c, row])
            root = own.whitening[c, k, 0, 0]
            centre = 0.0
            for i in range(size):
                centre += own.coefficients[c, k, i] * prior.design[i, row]
            chance = uniform(key, size * rows + row)
            standard = truncated_normal_quantile((lower[row] - centre) * root, (upper[row] - centre) * root, chance)
            own.values[c, row] = min(max(centre + standard / root, lower[row]), upper[row])
    barrier()


@leaf
def _swap_atoms(own: Record, c: int, order: Array) -> None:
    """The order is made of swaps of neighbours."""
    for k in range(lane(), order.shape[0] - 1, lanes()):
        if int(order[k]) > k:
            _swap_lines(own.coefficients[c, k], own.coefficients[c, k + 1])
            _swap_lines(own.whitening[c, k, 0], own.whitening[c, k + 1, 0])
    barrier()


@leaf
def _swap_lines(first: Array, second: Array) -> None:
    for i in range(first.shape[0]):
        kept = first[i]
        first[i] = second[i]
        second[i] = kept


@leaf
def _add_log_densities(
    design: Array, values: Array, coefficients: Array, root: float, residuals: Array, terms: Array
) -> None:
    """Of one component, up to a constant."""
    vectorise()
    rows = values.shape[0]
    peak = math.log(root)
    for row in range(lane(), rows, lanes()):
        residuals[row] = values[row]
    for i in range(design.shape[0]):
        for row in range(lane(), rows, lanes()):
            residuals[row] = residuals[row] - coefficients[i] * design[i, row]
    for row in range(lane(), rows, lanes()):
        terms[row] = terms[row] + peak - 0.5 * (root * residuals[row]) ** 2


@leaf
def _set_moments(design: Array, values: Array, labels: Array, counts: Array, moments: Array) -> None:
    """Each lane adds the rows of its own components, so the order of the sums is fixed."""
    size = design.shape[0]
    for k in range(lane(), counts.shape[0], lanes()):
        counts[k] = 0.0
        for i in range(size + 1):
            for j in range(size + 1):
                moments[k, i, j] = 0.0
    for row in range(labels.shape[0]):
        label = int(labels[row])
        if label % lanes() == lane():
            own = moments[label]
            counts[label] = counts[label] + 1.0
            own[size, size] = own[size, size] + values[row] * values[row]
            for i in range(size):
                own[size, i] = own[size, i] + values[row] * design[i, row]
                for j in range(i + 1):
                    own[i, j] = own[i, j] + design[i, row] * design[j, row]
    for k in range(lane(), counts.shape[0], lanes()):
        for i in range(size + 1):
            for j in range(i):
                moments[k, j, i] = moments[k, i, j]
    barrier()
