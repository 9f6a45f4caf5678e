"""`GaussianBlock` and the moves around it within a `fused` kernel, a line of subjects at a time.

`work.solved` has the lines [F_i, f_i, G_i] of each random term, and `work.factors` those of L_i. G_i is for a
mixture's means, which are flattened column after column.
`work.system` has the coefficients' precision above their shift.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbnp.components.fused_covariances import draw_from_factor
from torchbnp.models.mixed.designs import Designs
from torchbnp.ops.primitives.arithmetic.fused import one_if
from torchbnp.ops.primitives.lanes.cpu import barrier, dot, lane, lanes
from torchbnp.ops.primitives.lanes.fused import copy_line, set_line, subtract_line, sum_by_label
from torchbnp.ops.primitives.matrices.fused import factorise, set_whitening, solve_lower
from torchbnp.ops.primitives.random.cpu import following, normal
from torchbnp.ops.primitives.random.fused import accepts
from torchbnp.ops.runtime.jit import Array, Key, Record, leaf
from torchbnp.ops.runtime.shares import scratch
from torchbnp.weights.fused import COUNT
from torchbnp.zero_mean.base import ZeroMeanState
from torchbnp.zero_mean.fused_centred import BETWEEN, MEAN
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
    solved: Tensor  # (chain, random term, term + 1 + random term, subject)
    system: Tensor  # (chain, term + 1, term)
    coupling: Tensor  # (chain, term + 1 + random term, mean)
    means_system: Tensor  # (chain, mean, mean)


def data_of(designs: Designs, response: Tensor, coefficient_sd: float) -> Data:
    turned = {"fixed": designs.fixed.T, "random": designs.random.T}
    turned |= {name: getattr(designs, name).permute(1, 2, 0) for name in ("gram", "carried")}
    named: dict[str, Any] = vars(designs) | turned
    named |= {"response": response, "coefficient_sd": float(coefficient_sd)}
    return Data(*(named[name] for name in Data._fields))


def work_for(key: Tensor, coefficients: Tensor, effects: Tensor, mix: ZeroMeanState, rows: int) -> Work:
    (_, subjects, size), terms = effects.shape, coefficients.shape[1]
    means, columns = mix.counts.shape[1] * size, terms + 1 + size
    return Work(
        coefficients=torch.stack([coefficients] * 2, 1),
        subjects=torch.stack([effects.mT] * 2, 1).contiguous(),
        rows=scratch(key, 3, rows),
        by_subject=scratch(key, 3, subjects),
        factors=scratch(key, size, size, subjects),
        solved=scratch(key, size, columns, subjects),
        system=scratch(key, terms + 1, terms),
        coupling=scratch(key, columns, means),
        means_system=scratch(key, means, means),
    )


@leaf
def set_residuals(data: Record, work: Record, c: int, which: int, response: Array) -> None:
    residuals = work.rows[c, RESIDUAL]
    copy_line(response, residuals, residuals.shape[0])
    for term in range(data.fixed.shape[0]):
        subtract_line(residuals, data.fixed[term], work.coefficients[c, which, term])
    for j in range(data.random.shape[0]):
        effects = work.subjects[c, which, j]
        random = data.random[j]
        for row in range(lane(), residuals.shape[0], lanes()):
            residuals[row] = residuals[row] - random[row] * effects[int(data.subject[row])]
    barrier()


@leaf
def set_scores(data: Record, work: Record, c: int, precision: float, scores: Array) -> None:
    """τ U_iᵀ(r_i − X_i β), as (random term, subject)."""
    residuals = work.rows[c, RESIDUAL]
    copy_line(work.rows[c, LESS_MEANS], residuals, residuals.shape[0])
    for term in range(data.fixed.shape[0]):
        subtract_line(residuals, data.fixed[term], work.coefficients[c, OLD, term])
    for j in range(scores.shape[0]):
        sum_by_subject(data, residuals, data.random[j], precision, scores[j])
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
def eliminate(data: Record, work: Record, c: int, precision: float, own: Array, labels: Array, columns: int) -> None:
    """`GaussianBlock.__init__`, for so many of `solved`'s lines.

    own: the precision of each of the effects' components. If there is only one, the labels are not read.
    """
    terms = data.fixed.shape[0]
    count = work.solved.shape[3]
    factors = work.factors[c]
    solved = work.solved[c]
    response = work.rows[c, LESS_MEANS]
    for j in range(factors.shape[0]):
        for other in range(j + 1):
            line = factors[j, other]
            set_line(line, data.gram[j, terms + other], precision, 0.0)
            _add_own(line, own, labels, j, other, 1.0)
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
                set_line(solved[j, column], data.gram[j, column], precision, 0.0)
            elif column == terms:
                sum_by_subject(data, response, data.random[j], precision, solved[j, column])
            else:
                set_line(solved[j, column], factors[j, j], 0.0, 0.0)
                _add_own(solved[j, column], own, labels, j, column - terms - 1, -1.0)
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
def set_means_likelihood(
    work: Record, c: int, own: Array, labels: Array, counts: Array, partial: Array, joint: Array, shift: Array
) -> None:
    """`GaussianBlock.means_likelihood`, as its `joint` precision and its shift."""
    terms = work.system.shape[2]
    components = counts.shape[0]
    coupling = work.coupling[c]
    system = work.system[c]
    _sum_by_component(work, c, labels, components, partial)
    for a in range(terms):
        for b in range(a):
            subtract_line(coupling[a], coupling[b], system[a, b])
        set_line(coupling[a], coupling[a], system[a, a], 0.0)
    barrier()
    for mean in range(lane(), shift.shape[0], lanes()):
        k = mean % components
        for other in range(shift.shape[0]):
            entry = 0.0
            for a in range(terms):
                entry -= coupling[a, mean] * coupling[a, other]
            if other % components == k:
                entry += coupling[terms + 1 + other // components, mean]
                entry += counts[k] * own[k % own.shape[0], mean // components, other // components]
            joint[mean, other] = entry
        total = coupling[terms, mean]
        for a in range(terms):
            total -= coupling[a, mean] * system[terms, a]
        shift[mean] = total
    barrier()


@leaf
def _sum_by_component(work: Record, c: int, labels: Array, components: int, partial: Array) -> None:
    """−Σ G_iᵀ[F_i, f_i, G_i] over each component's subjects, into the `coupling`."""
    terms = work.system.shape[2]
    solved = work.solved[c]
    products = work.by_subject[c, 0]
    for i in range(solved.shape[0]):
        for column in range(solved.shape[1]):
            set_line(products, solved[0, 0], 0.0, 0.0)
            for j in range(solved.shape[0]):
                _subtract_product(products, solved[j, terms + 1 + i], solved[j, column])
            sums = work.coupling[c, column][i * components : (i + 1) * components]
            sum_by_label(products, labels, products.shape[0], partial, sums)


@leaf
def take_out_means(work: Record, c: int, labels: Array, means: Array) -> None:
    """Of the coefficients' shift and of the f_i."""
    terms = work.system.shape[2]
    solved = work.solved[c]
    size = solved.shape[0]
    components = means.shape[0] // size
    for a in range(lane(), terms, lanes()):
        for mean in range(means.shape[0]):
            work.system[c, terms, a] = work.system[c, terms, a] - work.coupling[c, a, mean] * means[mean]
    for j in range(size):
        for i in range(size):
            for s in range(lane(), solved.shape[2], lanes()):
                own = means[i * components + int(labels[s])]
                solved[j, terms, s] = solved[j, terms, s] - solved[j, terms + 1 + i, s] * own
    barrier()


@leaf
def draw_centred_means(key: Key, work: Record, effects: Record, c: int, own: Array) -> None:
    table = effects.table[c]
    size = table.shape[1]
    joint = work.means_system[c]
    set_means_likelihood(work, c, own, effects.labels[c], table[COUNT], effects.partial[c], joint, table[MEAN])
    if lane() == 0:
        for k in range(size):
            joint[k, k] = joint[k, k] + math.exp(-effects.values[c, BETWEEN])
        factorise(joint, size)
        solve_lower(joint, table[MEAN], size)
        draw_from_factor(key, joint, table[MEAN], size)
    barrier()
    take_out_means(work, c, effects.labels[c], table[MEAN])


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
            subtract_line(line, work.solved[c, j, term], system[terms, term])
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
            set_line(products, data.gram[j, terms + j], precision, 0.0)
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
                    set_line(products, data.gram[other, terms + j], precision * amount, 0.0)
                    _subtract_product(work.solved[c, other, terms], products, subjects[source])
                subtract_line(subjects[j], subjects[source], -amount)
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
def _add_own(target: Array, own: Array, labels: Array, i: int, j: int, sign: float) -> None:
    """One entry of each subject's own precision."""
    if own.shape[0] == 1:
        set_line(target, target, 1.0, sign * own[0, i, j])
    else:
        for s in range(lane(), target.shape[0], lanes()):
            target[s] = target[s] + sign * own[int(labels[s]), i, j]


@leaf
def _subtract_product(target: Array, first: Array, second: Array) -> None:
    for index in range(lane(), target.shape[0], lanes()):
        target[index] = target[index] - first[index] * second[index]


@leaf
def _multiply(target: Array, source: Array) -> None:
    for index in range(lane(), target.shape[0], lanes()):
        target[index] = target[index] * source[index]
