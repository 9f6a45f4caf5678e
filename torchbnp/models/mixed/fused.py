"""`MixedKernel`'s sweeps as one kernel, for normal and centred laws. Functions follow the methods of their names.

Each law is passed in both forms, of which the one that it does not take is unused. Two normal laws have a kernel of
their own, which compiles in a fraction of the time.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbnp.base.named import Named
from torchbnp.components.fused_covariances import draw_from_factor
from torchbnp.models.mixed.fused_block import (
    DENSITY,
    LESS_MEANS,
    NEW,
    OLD,
    RESIDUAL,
    data_of,
    draw_centred_means,
    draw_coefficients_and_subjects,
    eliminate,
    set_residuals,
    shear_effects,
    work_for,
)
from torchbnp.models.mixed.fused_constrained import sweeps as constrained_sweeps
from torchbnp.ops.primitives.lanes.cpu import barrier, dot, lane, lane_sum, lanes
from torchbnp.ops.primitives.lanes.fused import copy_line, put, total_of
from torchbnp.ops.primitives.matrices.fused import factorise, set_precision
from torchbnp.ops.primitives.random.cpu import following, normal
from torchbnp.ops.primitives.random.fused import accepts
from torchbnp.ops.runtime.jit import Array, Index, Key, Record, kernel, leaf
from torchbnp.ops.runtime.shares import launch_chains
from torchbnp.weights.fused import LOG_MASS
from torchbnp.zero_mean import fused_centred, fused_constrained, fused_normal
from torchbnp.zero_mean.base import NormalLaw, ZeroMeanLaw
from torchbnp.zero_mean.centred import CentredLaw
from torchbnp.zero_mean.constrained import ConstrainedLaw
from torchbnp.zero_mean.fused_centred import MEAN, WITHIN, mean_of, slide
from torchbnp.zero_mean.fused_centred import log_densities as centred_log_densities
from torchbnp.zero_mean.fused_centred import update as update_centred
from torchbnp.zero_mean.fused_normal import PRECISION, WHITENING
from torchbnp.zero_mean.fused_normal import log_densities as normal_log_densities
from torchbnp.zero_mean.fused_normal import update as update_normal

MOST_TERMS = 40  # beyond this, matrix products are faster than the kernel's loops
SUBJECTS, COEFFICIENTS = 0, 1  # of the steps and the rates


class Walks(NamedTuple):
    centred_effects: bool
    centred_errors: bool
    steps: Tensor  # (chain, walk)
    rates: Tensor


def can_fuse(effects: ZeroMeanLaw, errors: ZeroMeanLaw) -> bool:
    if isinstance(effects, ConstrainedLaw):
        return fused_constrained.can_fuse(effects) and type(errors) is NormalLaw
    return _is_fusable(effects) and _is_fusable(errors)


def _is_fusable(law: ZeroMeanLaw) -> bool:
    return type(law) is NormalLaw or (isinstance(law, CentredLaw) and fused_centred.can_fuse(law))


def sweeps(model: Any, key: Tensor, state: Any, count: int) -> tuple[Any, Named]:
    if isinstance(model.effects, ConstrainedLaw):
        return constrained_sweeps(model, key, state, count)
    rows = model.response.shape[1]
    lengths, work = (
        {"effects": state.subjects.shape[1], "errors": rows},
        work_for(key, state.coefficients, state.subjects, state.effects, rows),
    )
    centred = {
        name: fused_centred.packed(law, getattr(state, name), key, lengths[name])
        for name, law in model.laws.items()
        if isinstance(law, CentredLaw)
    }
    normals = {name: fused_normal.packed(law, getattr(state, name)) for name, law in model.laws.items()}
    given, rates = (count, data_of(model.designs, model.response, model.coefficient_sd), work, *normals.values()), {}
    if centred:
        steps = torch.stack([state.log_steps["subjects"], state.log_steps["coefficients"]], 1).exp()
        walks = Walks("effects" in centred, "errors" in centred, steps, torch.zeros_like(steps))
        both = (centred.get(name, next(iter(centred.values()))) for name in model.laws)
        launch_chains(_sweeps_kernel, key, *given, *both, walks, size=10 * count * rows)
        made = {"subjects": SUBJECTS} if walks.centred_errors else {}
        rates = {name: walks.rates[:, place] / count for name, place in (made | {"coefficients": COEFFICIENTS}).items()}
    else:
        launch_chains(_normal_sweeps_kernel, key, *given, size=count * rows)
    laws = {
        name: fused_centred.unpacked(law, getattr(state, name), centred[name])
        if name in centred
        else fused_normal.unpacked(getattr(state, name), normals[name], lengths[name])
        for name, law in model.laws.items()
    }
    return replace(state, coefficients=work.coefficients[:, OLD], subjects=work.subjects[:, OLD].mT, **laws), rates


@kernel
def _normal_sweeps_kernel(
    first: Index, chains: int, keys: Array, count: int, data: Record, work: Record, effects: Record, errors: Record
) -> None:
    for c in range(first, first + chains):
        key = keys[c]
        response = data.response[c % data.response.shape[0]]
        copy_line(response, work.rows[c, LESS_MEANS], response.shape[0])
        for _ in range(count):
            set_residuals(data, work, c, OLD, response)
            key = update_normal(key, errors, c, work.rows[c][RESIDUAL : RESIDUAL + 1])
            key = update_normal_effects(key, data, work, effects, c, errors.matrices[c, WHITENING, 0, 0] ** 2)


@kernel
def _sweeps_kernel(
    first: Index, chains: int, keys: Array, count: int, data: Record, work: Record, normal_effects: Record,
    normal_errors: Record, effects: Record, errors: Record, walks: Record,
) -> None:  # fmt: skip
    for c in range(first, first + chains):
        key = keys[c]
        response = data.response[c % data.response.shape[0]]
        for _ in range(count):
            spread = _spread(errors, c) if walks.centred_errors else 1.0 / normal_errors.matrices[c, WHITENING, 0, 0]
            _log_subjects(data, work, normal_effects, normal_errors, effects, errors, walks, c, OLD)
            if walks.centred_errors:
                _propose_subjects(key, data, work, c, walks.steps[c, SUBJECTS] * spread)
                _log_subjects(data, work, normal_effects, normal_errors, effects, errors, walks, c, NEW)
                put(walks.rates[c], SUBJECTS, walks.rates[c, SUBJECTS] + _accept_subjects(following(key, 1), work, c))
                key = following(key, 2)
            between = (
                _spread(effects, c) if walks.centred_effects else 1.0 / normal_effects.matrices[c, WHITENING, 0, 0]
            )
            _propose_coefficients(key, data, work, c, spread, between, walks.steps[c, COEFFICIENTS])
            _log_subjects(data, work, normal_effects, normal_errors, effects, errors, walks, c, NEW)
            accepted = _accept_coefficients(following(key, 1), data, work, c)
            put(walks.rates[c], COEFFICIENTS, walks.rates[c, COEFFICIENTS] + accepted)

            set_residuals(data, work, c, OLD, response)
            key = _update_errors(following(key, 2), work, normal_errors, errors, walks, c, response)
            precision = normal_errors.matrices[c, WHITENING, 0, 0] ** 2
            if walks.centred_errors:
                precision = math.exp(-errors.values[c, WITHIN])
            if walks.centred_effects:
                key = _update_centred_effects(
                    key, data, work, effects, normal_effects.matrices[c][PRECISION : PRECISION + 1], c, precision
                )
            else:
                key = update_normal_effects(key, data, work, normal_effects, c, precision)
            if walks.centred_errors:
                key = _slide_errors(key, data, work, errors, c)


@leaf
def _update_errors(
    key: Key, work: Record, normals: Record, errors: Record, walks: Record, c: int, response: Array
) -> Key:
    less_means = work.rows[c, LESS_MEANS]
    if not walks.centred_errors:
        copy_line(response, less_means, response.shape[0])
        return update_normal(key, normals, c, work.rows[c][RESIDUAL : RESIDUAL + 1])
    key = update_centred(key, errors, c, work.rows[c, RESIDUAL], response.shape[0])
    for row in range(lane(), response.shape[0], lanes()):
        less_means[row] = response[row] - errors.table[c, MEAN, errors.labels[c, row]]
    barrier()
    return key


@leaf
def update_normal_effects(key: Key, data: Record, work: Record, effects: Record, c: int, precision: float) -> Key:
    """Their law, the block, and then their shears."""
    key = update_normal(key, effects, c, work.subjects[c, OLD])
    if lane() == 0:
        set_precision(effects.matrices[c, WHITENING], effects.matrices[c, PRECISION], effects.matrices.shape[2])
    barrier()
    own = effects.matrices[c][PRECISION : PRECISION + 1]
    eliminate(data, work, c, precision, own, data.subject, data.fixed.shape[0] + 1)
    return shear_effects(draw_coefficients_and_subjects(key, work, c), data, work, effects, c, precision)


@leaf
def _update_centred_effects(
    key: Key, data: Record, work: Record, effects: Record, own: Array, c: int, precision: float
) -> Key:
    """Their law, and then the block. own: scratch, for their precision."""
    key = update_centred(key, effects, c, work.subjects[c, OLD, 0], work.subjects.shape[3])
    put(own[0, 0], 0, math.exp(-effects.values[c, WITHIN]))
    eliminate(data, work, c, precision, own, data.subject, data.fixed.shape[0] + 2)
    draw_centred_means(key, work, effects, c, own)
    return draw_coefficients_and_subjects(following(key, 1), work, c)


@leaf
def _slide_errors(key: Key, data: Record, work: Record, errors: Record, c: int) -> Key:
    coefficients = work.coefficients[c, OLD]
    terms = coefficients.shape[0]
    precision = dot(data.constant, data.constant, terms) / data.coefficient_sd**2
    amount = slide(key, errors, c, False, precision, dot(coefficients, data.constant, terms) / data.coefficient_sd**2)
    for term in range(lane(), terms, lanes()):
        coefficients[term] = coefficients[term] - amount * data.constant[term]
    barrier()
    return following(key, 1)


@leaf
def _spread(mix: Record, c: int) -> float:
    table = mix.table[c]
    mean = mean_of(table, MEAN)
    total = 0.0
    for k in range(lane(), table.shape[1], lanes()):
        total += math.exp(table[LOG_MASS, k]) * (table[MEAN, k] - mean) ** 2
    return math.sqrt(lane_sum(total) + math.exp(mix.values[c, WITHIN]))


@leaf
def _log_subjects(
    data: Record, work: Record, normal_effects: Record, normal_errors: Record, effects: Record, errors: Record,
    walks: Record, c: int, which: int,
) -> None:  # fmt: skip
    """Into that line of `by_subject`, up to a constant."""
    densities = work.rows[c, DENSITY]
    result = work.by_subject[c, which]
    set_residuals(data, work, c, which, data.response[c % data.response.shape[0]])
    if walks.centred_errors:
        centred_log_densities(errors, c, work.rows[c, RESIDUAL], 0, densities.shape[0], densities)
    else:
        normal_log_densities(normal_errors, c, work.rows[c][RESIDUAL : RESIDUAL + 1], densities)
    if walks.centred_effects:
        centred_log_densities(effects, c, work.subjects[c, which, 0], 0, result.shape[0], result)
    else:
        normal_log_densities(normal_effects, c, work.subjects[c, which], result)
    barrier()
    for s in range(lane(), result.shape[0], lanes()):
        for index in range(int(data.first_rows[s]), int(data.first_rows[s + 1])):
            result[s] = result[s] + densities[int(data.in_order[index])]
    barrier()


@leaf
def _propose_subjects(key: Key, data: Record, work: Record, c: int, step: float) -> None:
    terms = data.fixed.shape[0]
    size = data.random.shape[0]
    for j in range(size):
        for s in range(lane(), work.subjects.shape[3], lanes()):
            change = step / math.sqrt(data.gram[j, terms + j, s] + 1.0) * normal(key, s * size + j)
            work.subjects[c, NEW, j, s] = work.subjects[c, OLD, j, s] + change
    copy_line(work.coefficients[c, OLD], work.coefficients[c, NEW], terms)


@leaf
def _accept_subjects(key: Key, work: Record, c: int) -> float:
    """Returns the share."""
    moves = 0.0
    for s in range(lane(), work.subjects.shape[3], lanes()):
        if accepts(key, s, work.by_subject[c, NEW, s] - work.by_subject[c, OLD, s]):
            work.by_subject[c, OLD, s] = work.by_subject[c, NEW, s]
            for j in range(work.subjects.shape[2]):
                work.subjects[c, OLD, j, s] = work.subjects[c, NEW, j, s]
            moves += 1.0
    return lane_sum(moves) / float(work.subjects.shape[3])


@leaf
def _propose_coefficients(
    key: Key, data: Record, work: Record, c: int, within: float, between: float, step: float
) -> None:
    terms = data.fixed.shape[0]
    system = work.system[c]
    change = system[terms]
    if lane() == 0:
        for a in range(terms):
            change[a] = 0.0
            for b in range(a + 1):
                system[a, b] = data.felt_gram[a, b] / within**2 + data.carried_gram[a, b] / between**2
        factorise(system, terms)
        draw_from_factor(key, system, change, terms)
        for a in range(terms):
            work.coefficients[c, NEW, a] = work.coefficients[c, OLD, a] + step * change[a]
    barrier()
    for j in range(data.random.shape[0]):
        for s in range(lane(), work.subjects.shape[3], lanes()):
            carried = 0.0
            for a in range(terms):
                carried += data.carried[j, a, s] * change[a]
            work.subjects[c, NEW, j, s] = work.subjects[c, OLD, j, s] + step * carried


@leaf
def _accept_coefficients(key: Key, data: Record, work: Record, c: int) -> float:
    terms = data.fixed.shape[0]
    count = work.subjects.shape[3]
    old = work.coefficients[c, OLD]
    new = work.coefficients[c, NEW]
    gain = total_of(work.by_subject[c, NEW], count) - total_of(work.by_subject[c, OLD], count)
    if not accepts(key, 0, gain + (dot(old, old, terms) - dot(new, new, terms)) / (2.0 * data.coefficient_sd**2)):
        return 0.0
    copy_line(new, old, terms)
    for j in range(data.random.shape[0]):
        copy_line(work.subjects[c, NEW, j], work.subjects[c, OLD, j], count)
    return 1.0
