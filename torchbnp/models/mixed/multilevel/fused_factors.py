"""`MultilevelKernel.update_factor`. The factor's response is what the others leave of the latent values."""

import math

from torchbnp.models.mixed.fused import update_normal_effects
from torchbnp.models.mixed.fused_block import (
    LESS_MEANS,
    NEW,
    OLD,
    RESIDUAL,
    draw_coefficients_and_subjects,
    eliminate,
    set_means_likelihood,
    set_residuals,
    set_scores,
    take_out_means,
)
from torchbnp.models.mixed.multilevel.factors import LONGEST_STEP, SHORTEST_STEP
from torchbnp.models.mixed.multilevel.fused_latents import keep_key, multiply_line
from torchbnp.ops.primitives.arithmetic.fused import log_sigmoid
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lane_sum, lanes
from torchbnp.ops.primitives.lanes.fused import copy_line, put
from torchbnp.ops.primitives.matrices.fused import set_precision
from torchbnp.ops.primitives.random.cpu import following, normal, uniform
from torchbnp.ops.primitives.random.fused import accepts
from torchbnp.ops.runtime.jit import Array, Index, Key, Record, inline, kernel, leaf
from torchbnp.weights.fused import COUNT
from torchbnp.zero_mean.fused_clustered import (
    LOGIT,
    draw_labels,
    draw_means,
    log_prior_of_logit,
    multiply_matrix,
    set_mean,
    stiffness_of,
    stretch_column,
    update_spreads,
    update_weights,
)
from torchbnp.zero_mean.fused_evidence import set_evidence, set_form
from torchbnp.zero_mean.fused_normal import PRECISION, SCALE, WHITENING
from torchbnp.zero_mean.fused_normal import update as update_normal

MEAN, ORIGIN = range(2)  # of a mixture's `vectors`


@kernel
def normal_factor_kernel(
    first: Index, chains: int, keys: Array, shared: Record, factor: int, data: Record, work: Record, within: Record,
    mix: Record, errors: Record,
) -> None:  # fmt: skip
    for c in range(first, first + chains):
        key = _begin(keys[c], shared, data, work, within, mix, errors, c)
        key = update_normal_effects(key, data, work, within, c, errors.matrices[c, WHITENING, 0, 0] ** 2)
        _end(shared, factor, data, work, within, c)
        keep_key(keys, c, key)


@kernel
def clustered_factor_kernel(
    first: Index, chains: int, keys: Array, shared: Record, factor: int, data: Record, work: Record, within: Record,
    mix: Record, errors: Record, scores: Array, forms: Array,
) -> None:  # fmt: skip
    """`factors.update_clustered`."""
    for c in range(first, first + chains):
        key = _begin(keys[c], shared, data, work, within, mix, errors, c)
        precision = errors.matrices[c, WHITENING, 0, 0] ** 2
        set_scores(data, work, c, precision, scores[c])
        _set_evidence(data, within, mix, c, precision, scores[c], forms[c])
        draw_labels(key, mix, c)
        key = update_weights(following(key, 1), mix, c)
        key = _draw_block(key, data, work, within, mix, c, precision)
        key = update_spreads(key, mix, within, c, work.subjects[c, OLD])
        set_scores(data, work, c, precision, scores[c])
        key = _rescale(key, data, work, within, mix, c, precision, scores[c])
        _end(shared, factor, data, work, within, c)
        keep_key(keys, c, key)


@leaf
def _begin(
    key: Key, shared: Record, data: Record, work: Record, within: Record, mix: Record, errors: Record, c: int
) -> Key:
    """Catch up with the stretch, set the response, and update the errors' law."""
    stretch = shared.stretch[c, 0]
    for j in range(data.random.shape[0] if stretch != 1.0 else 0):
        if lane() == 0:
            stretch_column(mix, within, c, j, stretch)
        multiply_line(work.subjects[c, OLD, j], stretch)
    response = work.rows[c, LESS_MEANS]
    _add_part(data, work, c, -1.0, shared.of_effects[c])
    for row in range(lane(), response.shape[0], lanes()):
        response[row] = shared.latent[c, row] - shared.of_effects[c, row]
    set_residuals(data, work, c, OLD, response)
    return update_normal(key, errors, c, work.rows[c][RESIDUAL : RESIDUAL + 1])


@leaf
def _end(shared: Record, factor: int, data: Record, work: Record, within: Record, c: int) -> None:
    _add_part(data, work, c, 1.0, shared.of_effects[c])
    stiffness = 0.0
    for j in range(data.random.shape[0]):
        stiffness += stiffness_of(within, c, j)
    put(shared.stiffness[c], factor, stiffness)


@leaf
def _add_part(data: Record, work: Record, c: int, sign: float, totals: Array) -> None:
    for j in range(data.random.shape[0]):
        effects = work.subjects[c, OLD, j]
        random = data.random[j]
        for row in range(lane(), totals.shape[0], lanes()):
            totals[row] = totals[row] + sign * random[row] * effects[int(data.subject[row])]


@leaf
def _set_evidence(
    data: Record, within: Record, mix: Record, c: int, precision: float, scores: Array, form: Array
) -> None:
    """Of each component, into the `terms`. They have one whitening, and so one form."""
    own = within.matrices[c]
    if lane() == 0:
        set_precision(own[WHITENING], own[PRECISION], own.shape[1])
        for j in range(own.shape[1]):
            mix.vectors[c, ORIGIN, j] = 0.0
    barrier()
    set_form(data.gram, data.fixed.shape[0], precision, scores, own[WHITENING], own[PRECISION], 0, form)
    for k in range(mix.terms.shape[1]):
        set_mean(mix, c, k, mix.vectors[c, MEAN])
        set_evidence(form, 0, mix.vectors[c, MEAN], mix.vectors[c, ORIGIN], mix.terms[c, k])


@leaf
def _draw_block(key: Key, data: Record, work: Record, within: Record, mix: Record, c: int, precision: float) -> Key:
    own = within.matrices[c][PRECISION : PRECISION + 1]
    labels = mix.labels[c]
    eliminate(data, work, c, precision, own, labels, work.solved.shape[2])
    set_means_likelihood(work, c, own, labels, mix.table[c, COUNT], mix.partial[c], mix.joint[c], mix.means[c])
    draw_means(key, mix, c, own[0])
    take_out_means(work, c, labels, mix.means[c])
    return draw_coefficients_and_subjects(following(key, 1), work, c)


@leaf
def _rescale(
    key: Key, data: Record, work: Record, within: Record, mix: Record, c: int, precision: float, scores: Array
) -> Key:
    """Stretch each term, and then widen the components."""
    old = work.subjects[c, OLD]
    new = work.subjects[c, NEW]
    size = old.shape[0]
    current = _log_likelihood(data, precision, scores, old)
    for move in range(size + 1):
        step = SHORTEST_STEP * (LONGEST_STEP / SHORTEST_STEP) ** uniform(key, move) * normal(following(key, 1), move)
        _set_moved(mix, c, move, math.exp(step), old, new)
        log_ratio = _log_widening(mix, within, c, step)
        if move < size:
            log_ratio = within.scale_df * step - stiffness_of(within, c, move) * math.expm1(2.0 * step)
        proposed = _log_likelihood(data, precision, scores, new)
        if accepts(following(key, 2 + move), 0, log_ratio + proposed - current):
            current = proposed
            if lane() == 0 and move < size:
                stretch_column(mix, within, c, move, math.exp(step))
            if lane() == 0 and move == size:
                _widen(mix, within, c, step)
            for j in range(size):
                copy_line(new[j], old[j], old.shape[1])
    return following(key, size + 3)


@leaf
def _set_moved(mix: Record, c: int, move: int, factor: float, old: Array, new: Array) -> None:
    """One term's effects are multiplied, or in the last move all the deviations from their components' means."""
    size = old.shape[0]
    for j in range(size):
        for s in range(lane(), old.shape[1], lanes()):
            centre = mix.means[c, j * mix.order.shape[1] + int(mix.labels[c, s])] if move == size else 0.0
            new[j, s] = centre + (old[j, s] - centre) * factor if move == size or move == j else old[j, s]


@leaf
def _log_likelihood(data: Record, precision: float, scores: Array, effects: Array) -> float:
    """Σ scoreᵀb − bᵀ gram b / 2."""
    terms = data.fixed.shape[0]
    total = 0.0
    for s in range(lane(), effects.shape[1], lanes()):
        for i in range(effects.shape[0]):
            pull = scores[i, s]
            for j in range(effects.shape[0]):
                pull -= 0.5 * precision * data.gram[i, terms + j, s] * effects[j, s]
            total += effects[i, s] * pull
    return lane_sum(total)


@inline
def _log_growth(logit: float, step: float) -> float:
    """Of the total sd, when that within components grows by exp(step) and that between them stays."""
    return 0.5 * (log_sigmoid(-logit) - log_sigmoid(-logit - 2.0 * step))


@leaf
def _log_widening(mix: Record, within: Record, c: int, step: float) -> float:
    """The log ratio of `ClusteredLaw.widened`."""
    logit = mix.values[c, LOGIT]
    growth = _log_growth(logit, step)
    log_ratio = log_prior_of_logit(mix.priors, logit + 2.0 * step) - log_prior_of_logit(mix.priors, logit)
    for j in range(within.matrices.shape[2]):
        log_ratio += within.scale_df * growth - stiffness_of(within, c, j) * math.expm1(2.0 * growth)
    return log_ratio


@leaf
def _widen(mix: Record, within: Record, c: int, step: float) -> None:
    """By one lane."""
    multiply_matrix(within.matrices[c, SCALE], math.exp(2.0 * _log_growth(mix.values[c, LOGIT], step)))
    multiply_matrix(within.matrices[c, WHITENING], math.exp(-step))
    mix.values[c, LOGIT] = mix.values[c, LOGIT] + 2.0 * step
