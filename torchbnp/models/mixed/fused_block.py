"""`GaussianBlock` and the moves around it within a `fused` kernel, a line of subjects at a time.

`work.solved` has the lines [F_i, f_i, G_i] of each random term, and `work.factors` those of L_i. G_i is for the
means of a centred mixture, which has one random term. `work.system` has the coefficients' precision above their shift.
"""

import math
from typing import NamedTuple

from torch import Tensor

from torchbnp.components.fused_covariances import draw_from_factor
from torchbnp.ops.primitives.arithmetic.fused import one_if
from torchbnp.ops.primitives.lanes.cpu import barrier, dot, lane, lanes
from torchbnp.ops.primitives.lanes.fused import copy_line, sum_by_label
from torchbnp.ops.primitives.matrices.fused import factorise, set_whitening, solve_lower
from torchbnp.ops.primitives.random.cpu import following, normal
from torchbnp.ops.primitives.random.fused import accepts
from torchbnp.ops.runtime.jit import Array, Key, Record, leaf
from torchbnp.weights.fused import COUNT
from torchbnp.zero_mean.fused_centred import BETWEEN, MEAN, WITHIN
from torchbnp.zero_mean.fused_normal import PRECISION, SCALE, WHITENING

OLD, NEW = 0, 1
RESIDUAL, LESS_MEANS, DENSITY = range(3)  # of `work.rows`


class Data(NamedTuple):
    """`Designs`, with the rows and the subjects last."""

    response: Tensor
    fixed: Tensor
    random: Tensor
    subject: Tensor
    in_order: Tensor
    first_rows: Tensor
    gram: Tensor
    fixed_gram: Tensor
    carried: Tensor
    felt_gram: Tensor
    carried_gram: Tensor
    constant: Tensor
    coefficient_sd: float


class Work(NamedTuple):
    coefficients: Tensor  # (chain, OLD or NEW, term)
    subjects: Tensor  # (chain, OLD or NEW, random term, subject)
    rows: Tensor  # (chain, line, row)
    by_subject: Tensor  # (chain, 3, subject)
    factors: Tensor  # (chain, random term, random term, subject)
    solved: Tensor  # (chain, random term, term + 2, subject)
    system: Tensor  # (chain, term + 1, term)
    coupling: Tensor  # (chain, term + 2, component)
    means_system: Tensor  # (chain, component, component)


@leaf
def set_residuals(data: Record, work: Record, c: int, which: int, response: Array) -> None:
    residuals = work.rows[c, RESIDUAL]
    copy_line(response, residuals, residuals.shape[0])
    for term in range(data.fixed.shape[0]):
        _subtract(residuals, data.fixed[term], work.coefficients[c, which, term])
    for j in range(data.random.shape[0]):
        effects = work.subjects[c, which, j]
        random = data.random[j]
        for row in range(lane(), residuals.shape[0], lanes()):
            residuals[row] = residuals[row] - random[row] * effects[int(data.subject[row])]
    barrier()


@leaf
def sum_by_subject(data: Record, terms: Array, weights: Array, factor: float, sums: Array) -> None:
    """Of factor × terms × weights."""
    barrier()
    for s in range(lane(), sums.shape[0], lanes()):
        total = 0.0
        for index in range(int(data.first_rows[s]), int(data.first_rows[s + 1])):
            row = int(data.in_order[index])
            total += terms[row] * weights[row]
        sums[s] = factor * total


@leaf
def eliminate(data: Record, work: Record, c: int, precision: float, own: Array, columns: int) -> None:
    """`GaussianBlock.__init__`, for so many of `solved`'s lines. own: the effects' precision."""
    terms = data.fixed.shape[0]
    count = work.solved.shape[3]
    factors = work.factors[c]
    solved = work.solved[c]
    response = work.rows[c, LESS_MEANS]
    for j in range(factors.shape[0]):
        for other in range(j + 1):
            line = factors[j, other]
            _set(line, data.gram[j, terms + other], precision, own[j, other])
            for inner in range(other):
                _subtract_product(line, factors[j, inner], factors[other, inner])
            reciprocal = factors[other, other]  # the diagonal holds these
            if other == j:
                for s in range(lane(), count, lanes()):
                    line[s] = 1.0 / math.sqrt(line[s])
            else:
                _multiply(line, reciprocal)
        for column in range(columns):
            if column < terms:
                _set(solved[j, column], data.gram[j, column], precision, 0.0)
            elif column == terms:
                sum_by_subject(data, response, data.random[j], precision, solved[j, column])
            else:
                _set(solved[j, column], factors[j, j], 0.0, -own[0, 0])
            for inner in range(j):
                _subtract_product(solved[j, column], factors[j, inner], solved[inner, column])
            _multiply(solved[j, column], factors[j, j])
    barrier()

    system = work.system[c]
    for a in range(terms + 1):
        for b in range(min(a + 1, terms)):
            entry = precision * (
                data.fixed_gram[a, b] if a < terms else dot(data.fixed[b], response, response.shape[0])
            )
            for j in range(factors.shape[0]):
                entry -= dot(solved[j, a], solved[j, b], count)
            if lane() == 0:
                system[a, b] = entry + one_if(a == b) / data.coefficient_sd**2
    if lane() == 0:
        factorise(system, terms)
        solve_lower(system, system[terms], terms)
    barrier()


@leaf
def draw_means(key: Key, work: Record, effects: Record, c: int) -> None:
    """Of a centred mixture. They are then taken out of the coefficients' shift and of f_i."""
    terms = work.system.shape[2]
    table = effects.table[c]
    size = table.shape[1]
    solved = work.solved[c, 0]
    coupling = work.coupling[c]
    system = work.system[c]
    products = work.by_subject[c, 0]
    for column in range(terms + 2):
        for s in range(lane(), products.shape[0], lanes()):
            products[s] = -solved[terms + 1, s] * solved[column, s]
        sum_by_label(products, effects.labels[c], products.shape[0], effects.partial[c], coupling[column])
    for a in range(terms):
        for b in range(a):
            _subtract(coupling[a], coupling[b], system[a, b])
        _set(coupling[a], coupling[a], system[a, a], 0.0)
    barrier()
    joint = work.means_system[c]
    for k in range(lane(), size, lanes()):
        for other in range(k + 1):
            entry = 0.0
            for a in range(terms):
                entry -= coupling[a, k] * coupling[a, other]
            joint[k, other] = entry
        prior = table[COUNT, k] * math.exp(-effects.values[c, WITHIN]) + math.exp(-effects.values[c, BETWEEN])
        joint[k, k] = joint[k, k] + coupling[terms + 1, k] + prior
        shift = coupling[terms, k]
        for a in range(terms):
            shift -= coupling[a, k] * system[terms, a]
        table[MEAN, k] = shift
    barrier()
    if lane() == 0:
        factorise(joint, size)
        solve_lower(joint, table[MEAN], size)
        draw_from_factor(key, joint, table[MEAN], size)
        for a in range(terms):
            for k in range(size):
                system[terms, a] = system[terms, a] - coupling[a, k] * table[MEAN, k]
    barrier()
    for s in range(lane(), products.shape[0], lanes()):
        solved[terms, s] = solved[terms, s] - solved[terms + 1, s] * table[MEAN, effects.labels[c, s]]


@leaf
def draw_coefficients_and_subjects(key: Key, work: Record, c: int) -> Key:
    terms = work.system.shape[2]
    system = work.system[c]
    subjects = work.subjects[c, OLD]
    size = subjects.shape[0]
    if lane() == 0:
        draw_from_factor(key, system, system[terms], terms)
    barrier()
    copy_line(system[terms], work.coefficients[c, OLD], terms)
    for j in range(size - 1, -1, -1):
        line = subjects[j]
        centre = work.solved[c, j, terms]
        for s in range(lane(), line.shape[0], lanes()):
            line[s] = centre[s] + normal(following(key, 1), s * size + j)
        for term in range(terms):
            _subtract(line, work.solved[c, j, term], system[terms, term])
        for later in range(j + 1, size):
            _subtract_product(line, work.factors[c, later, j], subjects[later])
        _multiply(line, work.factors[c, j, j])
    barrier()
    return following(key, 2)


@leaf
def shear_effects(key: Key, data: Record, work: Record, effects: Record, c: int, precision: float) -> Key:
    """The scores take the place of the f_i."""
    terms = data.fixed.shape[0]
    subjects = work.subjects[c, OLD]
    size = subjects.shape[0]
    count = subjects.shape[1]
    own = effects.matrices[c]
    products = work.by_subject[c, 0]
    set_residuals(data, work, c, OLD, work.rows[c, LESS_MEANS])
    for j in range(size):
        sum_by_subject(data, work.rows[c, RESIDUAL], data.random[j], precision, work.solved[c, j, terms])
    for j in range(size):
        for source in range(size):
            _set(products, data.gram[j, terms + j], precision, 0.0)
            _multiply(products, subjects[source])
            information = dot(products, subjects[source], count)
            amount = (
                dot(work.solved[c, j, terms], subjects[source], count) + math.sqrt(information) * normal(key, 0)
            ) / information
            undone = amount / (1.0 + amount) if j == source else amount
            log_ratio = -(effects.df + 1.0) * math.log(abs(1.0 + amount)) if j == source else 0.0
            log_ratio += undone * (
                _trace_term(own, j, source) - 0.5 * undone * own[PRECISION, j, j] * own[SCALE, source, source]
            )
            is_accepted = accepts(following(key, 1), 0, log_ratio)
            barrier()
            if is_accepted:
                for other in range(size):
                    _set(products, data.gram[other, terms + j], precision * amount, 0.0)
                    _subtract_product(work.solved[c, other, terms], products, subjects[source])
                _subtract(subjects[j], subjects[source], -amount)
                if lane() == 0:
                    _shear_precision(own[PRECISION], j, source, undone)
            barrier()
            key = following(key, 2)
    if lane() == 0:
        set_whitening(own[PRECISION], own[WHITENING], own.shape[1])
    barrier()
    return key


@leaf
def _trace_term(own: Array, j: int, source: int) -> float:
    total = 0.0
    for other in range(own.shape[1]):
        total += own[PRECISION, j, other] * own[SCALE, other, source]
    return total


@leaf
def _shear_precision(precision: Array, j: int, source: int, undone: float) -> None:
    for other in range(precision.shape[0]):
        precision[other, source] = precision[other, source] - undone * precision[other, j]
    for other in range(precision.shape[0]):
        precision[source, other] = precision[source, other] - undone * precision[j, other]


@leaf
def _set(target: Array, source: Array, factor: float, offset: float) -> None:
    for index in range(lane(), target.shape[0], lanes()):
        target[index] = factor * source[index] + offset


@leaf
def _subtract(target: Array, source: Array, factor: float) -> None:
    for index in range(lane(), target.shape[0], lanes()):
        target[index] = target[index] - factor * source[index]


@leaf
def _subtract_product(target: Array, first: Array, second: Array) -> None:
    for index in range(lane(), target.shape[0], lanes()):
        target[index] = target[index] - first[index] * second[index]


@leaf
def _multiply(target: Array, source: Array) -> None:
    for index in range(lane(), target.shape[0], lanes()):
        target[index] = target[index] * source[index]
