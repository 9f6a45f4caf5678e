"""`ClusteredLaw` within a `fused` kernel. A function follows the method of its name, and returns the next key.

The whitening within components and the scale are those of a `Normal` beside it. A normal law is one component at zero.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.components.fused_covariances import draw_from_factor, draw_scale
from torchbnp.distributions.fused import FIRST, SECOND, numbers_of
from torchbnp.ops.atoms.wishart.fused import draw_one_whitening
from torchbnp.ops.primitives.arithmetic.fused import log_sigmoid, one_if
from torchbnp.ops.primitives.lanes.cpu import barrier, dot, lane, lanes
from torchbnp.ops.primitives.lanes.fused import reorder, sum_by_label
from torchbnp.ops.primitives.matrices.fused import factorise, solve_lower
from torchbnp.ops.primitives.random.cpu import following, normal, uniform
from torchbnp.ops.primitives.random.fused import in_window, pick
from torchbnp.ops.rows.fused_choice import choose_labels
from torchbnp.ops.runtime.constants import constant
from torchbnp.ops.runtime.jit import Array, Key, Record, inline, leaf
from torchbnp.ops.runtime.shares import copy_of, lane_scratch, scratch
from torchbnp.weights.base import WeightState
from torchbnp.weights.fused import CONCENTRATION, COUNT, LOG_MASS
from torchbnp.weights.fused import SPARE as SPARE_LINE
from torchbnp.zero_mean import fused_centred
from torchbnp.zero_mean.base import NormalLaw, ZeroMeanLaw, ZeroMeanState
from torchbnp.zero_mean.clustered import CANDIDATES, SPACING, ClusteredLaw
from torchbnp.zero_mean.fused_centred import LINES, SMOOTHNESS, update_sticks
from torchbnp.zero_mean.fused_normal import PRECISION, SCALE, SPARE, WHITENING, Normal

LOGIT = 4  # of `values`, after the weights' own
WITHIN, BETWEEN = range(2)  # of `scatter`
MOST_MEANS = 150  # in all components; beyond this, LAPACK is faster than the kernel's loops


class Clustered(NamedTuple):
    """The shapes leave out the chain, which comes first in all but the priors."""

    table: Tensor  # as in `Centred`, like the next two
    values: Tensor
    priors: Tensor
    means: Tensor  # flattened column after column: (column × component,)
    labels: Tensor  # (row,)
    order: Tensor  # (component,)
    partial: Tensor  # (lane, component)
    terms: Tensor  # (component, row)
    lines: Tensor  # (2, row)
    deviations: Tensor  # (column, row)
    vectors: Tensor  # (2, column)
    scatter: Tensor  # (2, column, column)
    scales: Tensor  # (candidate, column, column)
    targets: Tensor  # (candidate,)
    joint: Tensor  # the means' likelihood, as its precision: (mean, mean)
    system: Tensor  # their posterior, component after component, as its precision above its shift: (mean + 1, mean)


def can_fuse(law: ZeroMeanLaw) -> bool:
    if not isinstance(law, ClusteredLaw):
        return type(law) is NormalLaw
    return fused_centred.can_fuse(law) and law.weights.level * len(law.covariances.fixed) <= MOST_MEANS


def packed(law: ZeroMeanLaw, mix: ZeroMeanState, key: Tensor, rows: int) -> Clustered:
    _, components, size = mix.means.shape
    table, values = mix.counts.new_zeros(len(key), LINES, components), mix.counts.new_zeros(len(key), LOGIT + 1)
    table[:, LOG_MASS], table[:, COUNT] = mix.weights.log_masses, mix.counts
    given: tuple[Any, ...] = 0, 0, 0
    if isinstance(law, ClusteredLaw):
        concentration: Any = law.weights.parameters["concentration"]
        given = concentration, 0, law.smoothness
        values[:, CONCENTRATION].add_(mix.weights.parameters.get("concentration", concentration))
        values[:, LOGIT] = mix.hyper["logit"]
    means = components * size
    return Clustered(
        table=table,
        values=values,
        priors=constant(tuple(map(numbers_of, given)), key.device),
        means=copy_of(mix.means.mT).flatten(1),
        labels=scratch(key, rows, dtype=torch.int64),
        order=scratch(key, components, dtype=torch.int64),
        partial=lane_scratch(key, components),
        terms=scratch(key, components, rows),
        lines=scratch(key, 2, rows),
        deviations=scratch(key, size, rows),
        vectors=scratch(key, 2, size),
        scatter=scratch(key, 2, size, size),
        scales=scratch(key, CANDIDATES, size, size),
        targets=scratch(key, CANDIDATES),
        joint=scratch(key, means, means),
        system=scratch(key, means + 1, means),
    )


def unpacked(old: ZeroMeanState, mix: Clustered, within: Normal) -> ZeroMeanState:
    (chains, components, size), table = old.means.shape, mix.table
    parameters = dict.fromkeys(old.weights.parameters, mix.values[:, CONCENTRATION])
    return replace(
        old,
        weights=WeightState(parameters, table[:, LOG_MASS], table[:, LOG_MASS, -1]),
        means=mix.means.view(chains, size, components).mT,
        whitening=within.matrices[:, WHITENING, None].repeat(1, components, 1, 1),
        hyper={"scale": within.matrices[:, SCALE], "logit": mix.values[:, LOGIT]},
        counts=table[:, COUNT],
    )


@leaf
def draw_labels(key: Key, mix: Record, c: int) -> None:
    """From the weights, and each row's log likelihood in the `terms`."""
    terms = mix.terms[c]
    for k in range(terms.shape[0]):
        for row in range(lane(), terms.shape[1], lanes()):
            terms[k, row] = terms[k, row] + mix.table[c, LOG_MASS, k]
    choose_labels(key, terms, mix.lines[c, 0], mix.lines[c, 1], mix.labels[c])


@leaf
def set_mean(mix: Record, c: int, k: int, mean: Array) -> None:
    """Component k's, as a vector."""
    barrier()
    for i in range(lane(), mean.shape[0], lanes()):
        mean[i] = mix.means[c, i * mix.order.shape[1] + k]
    barrier()


@leaf
def update_weights(key: Key, mix: Record, c: int) -> Key:
    """It counts the labels first. The means are about to be drawn, so they need not follow."""
    table = mix.table[c]
    labels = mix.labels[c]
    for row in range(lane(), labels.shape[0], lanes()):
        mix.lines[c, 0, row] = 1.0
    sum_by_label(mix.lines[c, 0], labels, labels.shape[0], mix.partial[c], table[COUNT])
    key = update_sticks(key, mix, c)
    reorder(table[COUNT], mix.order[c], table[SPARE_LINE])
    for k in range(lane(), table.shape[1], lanes()):
        table[SPARE_LINE, int(mix.order[c, k])] = float(k)
    barrier()
    for row in range(lane(), labels.shape[0], lanes()):
        labels[row] = np.int64(table[SPARE_LINE, int(labels[row])])
    barrier()
    return key


@leaf
def draw_means(key: Key, mix: Record, c: int, precision: Array) -> None:
    """On entry `means` holds their likelihood's shift. precision: that within components."""
    size = precision.shape[0]
    components = mix.order.shape[1]
    system = mix.system[c]
    length = system.shape[1]
    odds = math.exp(mix.values[c, LOGIT])
    for a in range(lane(), length, lanes()):
        place = (a % size) * components + a // size
        system[length, a] = mix.means[c, place]
        for b in range(a + 1):
            prior = one_if(a // size == b // size) * odds * precision[a % size, b % size]
            system[a, b] = prior + mix.joint[c, place, (b % size) * components + b // size]
    barrier()
    if lane() == 0:
        factorise(system, length)
        solve_lower(system, system[length], length)
        draw_from_factor(key, system, system[length], length)
        for a in range(length):
            mix.means[c, (a % size) * components + a // size] = system[length, a]
    barrier()


@leaf
def update_spreads(key: Key, mix: Record, within: Record, c: int, values: Array) -> Key:
    """values: (column, row)."""
    size = values.shape[0]
    rows = float(values.shape[1])
    own = within.matrices[c]
    used = _set_scatter(mix, c, values)
    df = within.df + rows + used
    logit = mix.values[c, LOGIT]
    for candidate in range(lane(), CANDIDATES, lanes()):
        new = in_window(key, 0, 1, logit, SPACING, CANDIDATES, candidate)
        scale = mix.scales[c, candidate]
        _set_posterior_scale(own[SCALE], mix.scatter[c], new, scale)
        factorise(scale, size)
        target = log_prior_of_logit(mix.priors, new)
        for i in range(size):  # the diagonal holds reciprocals
            target += df * math.log(scale[i, i]) - 0.5 * (rows * log_sigmoid(new) + used * log_sigmoid(-new))
        mix.targets[c, candidate] = target
    barrier()
    if lane() == 0:
        chosen = pick(mix.targets[c], CANDIDATES, uniform(following(key, 1), 0))
        drawn = in_window(key, 0, 1, logit, SPACING, CANDIDATES, chosen)
        mix.values[c, LOGIT] = drawn
        _set_posterior_scale(own[SCALE], mix.scatter[c], drawn, own[SPARE])
        draw_one_whitening(following(key, 2), df, own[SPARE], within.fixed, own[WHITENING])
        draw_scale(
            following(key, 3), within.df, within.scale_df, within.scale_mean, own[WHITENING], own[PRECISION],
            own[SPARE], own[SCALE],
        )  # fmt: skip
        _draw_fresh_means(following(key, 5), mix, c, own[WHITENING])
        multiply_matrix(own[WHITENING], math.exp(-0.5 * log_sigmoid(drawn)))
    barrier()
    return following(key, 6)


@leaf
def stretch_column(mix: Record, within: Record, c: int, column: int, factor: float) -> None:
    """`NormalLaw.stretched`, by one lane."""
    own = within.matrices[c]
    components = mix.order.shape[1]
    for k in range(components):
        mix.means[c, column * components + k] = factor * mix.means[c, column * components + k]
    for i in range(own.shape[1]):
        own[WHITENING, i, column] = own[WHITENING, i, column] / factor
        own[SCALE, i, column] = own[SCALE, i, column] * factor
        own[SCALE, column, i] = own[SCALE, column, i] * factor


@inline
def stiffness_of(within: Record, c: int, column: int) -> float:
    """Stretching a column by exp(s) has the log ratio scale_df × s − stiffness × (exp(2s) − 1), but for the data."""
    return within.scale_df * within.matrices[c, SCALE, column, column] / (2.0 * within.scale_mean[column])


@inline
def log_prior_of_logit(priors: Array, logit: float) -> float:
    return priors[SMOOTHNESS, FIRST] * log_sigmoid(logit) + priors[SMOOTHNESS, SECOND] * log_sigmoid(-logit)


@leaf
def multiply_matrix(matrix: Array, factor: float) -> None:
    """By one lane."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] = factor * matrix[i, j]


@leaf
def _set_scatter(mix: Record, c: int, values: Array) -> float:
    """Of the values about their means, and of the occupied components' means, whose number it returns."""
    components = mix.order.shape[1]
    deviations = mix.deviations[c]
    for i in range(values.shape[0]):
        for row in range(lane(), values.shape[1], lanes()):
            deviations[i, row] = values[i, row] - mix.means[c, i * components + int(mix.labels[c, row])]
    used = 0.0
    for k in range(components):
        used += min(mix.table[c, COUNT, k], 1.0)
    for i in range(values.shape[0]):
        for j in range(i + 1):
            of_values = dot(deviations[i], deviations[j], values.shape[1])
            of_means = 0.0
            for k in range(components):
                product = mix.means[c, i * components + k] * mix.means[c, j * components + k]
                of_means += min(mix.table[c, COUNT, k], 1.0) * product
            if lane() == 0:
                mix.scatter[c, WITHIN, i, j] = of_values
                mix.scatter[c, BETWEEN, i, j] = of_means
    barrier()
    return used


@leaf
def _set_posterior_scale(prior_scale: Array, scatter: Array, logit: float, scale: Array) -> None:
    """Its lower triangle, at a = logistic(logit): the prior's + within / a + between / (1 − a)."""
    for i in range(scale.shape[0]):
        for j in range(i + 1):
            within = scatter[WITHIN, i, j] * (1.0 + math.exp(-logit))
            scale[i, j] = prior_scale[i, j] + within + scatter[BETWEEN, i, j] * (1.0 + math.exp(logit))


@leaf
def _draw_fresh_means(key: Key, mix: Record, c: int, whitening: Array) -> None:
    """Of the empty components, from N(0, (1 − a)Σ). By one lane."""
    size = whitening.shape[0]
    components = mix.order.shape[1]
    spread = math.exp(0.5 * log_sigmoid(-mix.values[c, LOGIT]))
    for k in range(components):
        for i in range(size if mix.table[c, COUNT, k] == 0.0 else 0):
            rest = spread * normal(key, k * size + i)
            for j in range(i):
                rest -= whitening[i, j] * mix.means[c, j * components + k]
            mix.means[c, i * components + k] = rest / whitening[i, i]
