"""`MixedKernel`'s sweeps as one kernel, for mean-constrained effects and normal errors."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from torchbnp.base.named import Named
from torchbnp.models.mixed.fused_block import (
    LESS_MEANS,
    OLD,
    RESIDUAL,
    data_of,
    draw_coefficients_and_subjects,
    eliminate,
    set_means_likelihood,
    set_residuals,
    set_scores,
    take_out_means,
    work_for,
)
from torchbnp.ops.primitives.lanes.cpu import lane, lanes
from torchbnp.ops.primitives.lanes.fused import copy_line
from torchbnp.ops.primitives.random.cpu import following
from torchbnp.ops.runtime.jit import Array, Index, Key, Record, kernel, leaf
from torchbnp.ops.runtime.shares import launch_chains
from torchbnp.zero_mean import fused_constrained, fused_normal
from torchbnp.zero_mean.constrained_jumps import candidates_for
from torchbnp.zero_mean.fused_constrained import draw_labels, draw_means
from torchbnp.zero_mean.fused_constrained import update as update_constrained
from torchbnp.zero_mean.fused_constrained_jumps import ORIGIN, relocate, reweigh, room_for, set_terms
from torchbnp.zero_mean.fused_evidence import set_form
from torchbnp.zero_mean.fused_normal import WHITENING
from torchbnp.zero_mean.fused_normal import update as update_normal


def sweeps(model: Any, key: Tensor, state: Any, count: int) -> tuple[Any, Named]:
    subjects, rows, shared = state.subjects.shape[1], model.response.shape[1], model.designs.shared
    work, errors = (
        work_for(key, state.coefficients, state.subjects, state.effects, rows),
        fused_normal.packed(model.errors, state.errors),
    )
    effects = fused_constrained.packed(model.effects, state.effects, key, subjects)
    unused = model.designs.fixed_gram  # in place of `shared`
    given = candidates_for(subjects), unused if shared is None else shared, float(model.coefficient_sd)
    jumps = room_for(key, effects.means, subjects, *given)
    arguments = (
        count,
        shared is not None,
        data_of(model.designs, model.response, model.coefficient_sd),
        work,
        effects,
        errors,
        jumps,
    )
    launch_chains(_constrained_sweeps_kernel, key, *arguments, size=10 * count * rows)
    laws = {"effects": fused_constrained.unpacked(effects), "errors": fused_normal.unpacked(state.errors, errors, rows)}
    return replace(state, coefficients=work.coefficients[:, OLD], subjects=work.subjects[:, OLD].mT, **laws), {}


@kernel
def _constrained_sweeps_kernel(
    first: Index, chains: int, keys: Array, count: int, can_jump: bool, data: Record, work: Record, effects: Record,
    errors: Record, jumps: Record,
) -> None:  # fmt: skip
    for c in range(first, first + chains):
        key = keys[c]
        response = data.response[c % data.response.shape[0]]
        copy_line(response, work.rows[c, LESS_MEANS], response.shape[0])
        for _ in range(count):
            set_residuals(data, work, c, OLD, response)
            key = update_normal(key, errors, c, work.rows[c][RESIDUAL : RESIDUAL + 1])
            precision = errors.matrices[c, WHITENING, 0, 0] ** 2
            key = update_constrained(key, effects, c, work.subjects[c, OLD])
            _set_forms(data, work, effects, jumps, c, precision)
            if can_jump:
                key = relocate(key, effects, jumps, c, work.coefficients[c, OLD])
                key = reweigh(key, effects, jumps, c, work.coefficients[c, OLD])
            set_terms(effects, jumps, c)
            draw_labels(key, effects, c)
            key = _draw_block(following(key, 1), data, work, effects, c, precision)


@leaf
def _set_forms(data: Record, work: Record, effects: Record, jumps: Record, c: int, precision: float) -> None:
    """The subjects' effects are integrated out from here on, so their scores take their place."""
    scores = work.subjects[c, OLD]
    for j in range(lane(), scores.shape[0], lanes()):
        jumps.vectors[c, ORIGIN, j] = 0.0
    set_scores(data, work, c, precision, scores)
    terms = data.fixed.shape[0]
    for k in range(effects.means.shape[1]):
        set_form(
            data.gram, terms, precision, scores, effects.whitening[c, k], effects.precisions[c, k], k, jumps.forms[c]
        )


@leaf
def _draw_block(key: Key, data: Record, work: Record, effects: Record, c: int, precision: float) -> Key:
    labels = effects.labels[c]
    joint = effects.joint[c]
    means = joint[joint.shape[1]]
    eliminate(data, work, c, precision, effects.precisions[c], labels, work.solved.shape[2])
    set_means_likelihood(work, c, effects.precisions[c], labels, effects.counts[c], effects.partial[c], joint, means)
    key = draw_means(key, effects, c)
    take_out_means(work, c, labels, means)
    return draw_coefficients_and_subjects(key, work, c)
