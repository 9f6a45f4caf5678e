"""`Moves.sweep` as one kernel for the CPU and the GPU. A function follows the method of its name."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbnp.ops.primitives.lanes.cpu import barrier, dot, lane, lanes
from torchbnp.ops.primitives.lanes.fused import copy_line, put
from torchbnp.ops.primitives.random.cpu import following, normal, uniform
from torchbnp.ops.primitives.random.fused import accepts
from torchbnp.ops.runtime.constants import constant, integers
from torchbnp.ops.runtime.jit import Array, Index, Key, Record, inline, joining_kernel, leaf
from torchbnp.ops.runtime.shares import lane_scratch, launch_chains, scratch
from torchbnp.regression.fused_algebra import look_up, multiply
from torchbnp.regression.fused_families import log_likelihood, set_scores
from torchbnp.regression.fused_layout import (
    AUTOREGRESSIVE,
    CENTRED_ROUNDS,
    COMPONENTS,
    END,
    FIRST,
    FIXED,
    FORCE,
    GAP_SD,
    KIND,
    LOOK_UP_BACK,
    MIXTURE,
    MOMENTUM,
    MOST_LEAPS,
    MOST_SHARE_STEP,
    PASSES,
    PREDICTOR,
    PROPOSED,
    SCALE,
    SCORE,
    SHARE,
    TABLE,
    TABLE_BACK,
    TERM,
    TRAJECTORY,
    WHICH,
    WHITE,
    Data,
    Work,
)
from torchbnp.regression.fused_mixture import update_mixture
from torchbnp.regression.fused_normal import (
    prior_exponent,
    set_effects,
    set_normal,
    set_term_prior,
    set_white,
    subtract_prior_pull,
    whiten_gradient,
)
from torchbnp.regression.fused_proposals import folded, humped, propose

VISITS = 20  # to each row in a sweep, roughly


def sweeps(key: Tensor, moves: Any, now: Any, tuning: Any, count: int) -> tuple[Any, Tensor]:
    design, blocks, device = moves.design, moves.prior.blocks, key.device
    quadratic, jumps, log_steps = tuning.quadratic, tuning.jumps, tuning.log_steps
    rows, size = len(design.group), now.effects.shape[1]
    data = Data(
        family=moves.family.code,
        lines=moves.family.lines,
        terms=integers(tuple(block[:3] for block in blocks), device),
        sds=constant(tuple(block.sd for block in blocks), device),
        walked=integers(tuple(moves.walked), device).reshape(-1, 2),
        leading_by_group=quadratic.leading.mT.contiguous(),
        centres=jumps.centres,
        widths=jumps.widths,
        chances=jumps.chances,
        log_steps=log_steps,
        **vars(quadratic),
    )
    copies = {name: values.clone(memory_format=torch.contiguous_format) for name, values in vars(now).items()}
    work = Work(
        **copies | {"log_likelihood": copies["log_likelihood"][:, None]},
        accepted=log_steps.new_zeros(log_steps.shape),
        tried=log_steps.new_zeros(log_steps.shape),
        normal=scratch(key, 2, 5, size),
        factor=scratch(key, 2, design.dense, design.dense),
        reduced=scratch(key, 2, design.dense, design.dense),
        constants=scratch(key, 2),
        scaled=scratch(key, design.groups),
        vectors=log_steps.new_zeros(len(key), 6, size),
        values=scratch(key, len(design.table) + design.groups),
        rows=scratch(key, 3, rows),
        by_component=scratch(key, 2, COMPONENTS),
        partial=lane_scratch(key, COMPONENTS),
    )
    launch_chains(_sweeps_kernel, key, count, data, design.sparse, design.overlap, work, size=count * rows * VISITS)
    return replace(now, **copies), work.accepted / work.tried


@joining_kernel
def _sweeps_kernel(
    first: Index, chains: int, keys: Array, count: int, data: Record, design: Record, overlap: Record, work: Record
) -> None:
    for c in range(first, first + chains):
        key = keys[c]
        for _ in range(count):
            mixtures = 0
            for term in range(data.terms.shape[0]):
                if data.terms[term, KIND] == MIXTURE:
                    key = update_mixture(key, data, work, c, term, mixtures)
                    mixtures += 1
            key = _walk_centred(key, data, work, c)
            side = 0
            set_normal(data, overlap, work, c, side, True)
            for turn in range(PASSES):
                key = _walk_gaps(key, data, design, work, c)
                key, side = _walk_whitened(key, data, design, overlap, work, c, turn, side)
                _leap(key, data, design, overlap, work, c, side)
                key = following(key, 3)


@leaf
def _walk_centred(key: Key, data: Record, work: Record, c: int) -> Key:
    for term in range(data.terms.shape[0]):
        kind = int(data.terms[term, KIND])
        if kind != FIXED:
            step = 1.5 / math.sqrt(float(data.terms[term, END] - data.terms[term, FIRST]))
            parameters = 2 if kind == AUTOREGRESSIVE or kind == MIXTURE else 1
            before = _term_log_prior(data, work, c, term)
            for move in range(CENTRED_ROUNDS * parameters):
                which = move % parameters
                old = work.hyper[c, which, term]
                change = step * humped(key)
                put(work.hyper[c, which], term, old * math.exp(change) if which == SCALE else folded(old + change))
                after = _term_log_prior(data, work, c, term)
                log_stretch = change if which == SCALE else 0.0
                if accepts(following(key, 2), 0, after - before + log_stretch):
                    before = after
                else:
                    put(work.hyper[c, which], term, old)
                key = following(key, 3)
    return key


@leaf
def _walk_gaps(key: Key, data: Record, design: Record, work: Record, c: int) -> Key:
    if work.gaps.shape[1] > 0:
        _set_predictor(design, work, c, work.effects[c])
    for gap in range(work.gaps.shape[1]):
        old = work.gaps[c, gap]
        new = abs(old + math.exp(data.log_steps[c, gap]) * humped(key))
        put(work.gaps[c], gap, new)
        fit = log_likelihood(data, work, c)
        _count(work.tried[c], gap)
        prior_gain = (old**2 - new**2) / (2.0 * GAP_SD**2)
        if accepts(following(key, 2), 0, fit - work.log_likelihood[c, 0] + prior_gain):
            _accept(work, c, gap, fit)
        else:
            put(work.gaps[c], gap, old)
        key = following(key, 3)
    return key


@leaf
def _walk_whitened(
    key: Key, data: Record, design: Record, overlap: Record, work: Record, c: int, turn: int, first_side: int
) -> tuple[Key, int]:
    """Leaves the white effects, and returns the side that has the final normal."""
    effects = work.effects[c]
    proposed = work.vectors[c, PROPOSED]
    size = effects.shape[0]
    side = first_side
    log_density = (
        work.constants[c, side] + work.log_likelihood[c, 0] + prior_exponent(work.normal[c, side], effects, 0, size)
    )
    set_white(data, overlap, work, c, side, effects, work.vectors[c, WHITE])
    for move in range(data.walked.shape[0]):
        term = int(data.walked[move, TERM])
        is_of_groups = int(data.terms[term, FIRST]) >= work.factor.shape[2]
        if is_of_groups or move % PASSES == turn:
            place = work.gaps.shape[1] + move
            old_scale = work.hyper[c, SCALE, term]
            old_share = work.hyper[c, SHARE, term]
            step = math.exp(data.log_steps[c, place])
            is_jump = uniform(key, 0) < data.chances[c]
            log_ratio = propose(following(key, 1), data, work, c, int(data.walked[move, WHICH]), term, step, is_jump)
            key = following(key, 4)
            if data.terms[term, KIND] == AUTOREGRESSIVE:
                log_ratio += propose(key, data, work, c, SHARE, term, min(step / 2.0, MOST_SHARE_STEP), is_jump)
                key = following(key, 3)
            set_normal(data, overlap, work, c, 1 - side, is_of_groups)
            set_effects(data, overlap, work, c, 1 - side, work.vectors[c, WHITE], proposed)
            _set_predictor(design, work, c, proposed)
            fit = log_likelihood(data, work, c)
            after = work.constants[c, 1 - side] + fit + prior_exponent(work.normal[c, 1 - side], proposed, 0, size)
            _count(work.tried[c], place)
            if accepts(key, 0, after - log_density + log_ratio):
                side = 1 - side
                log_density = after
                copy_line(proposed, effects, size)
                _accept(work, c, place, fit)
            else:
                put(work.hyper[c, SCALE], term, old_scale)
                put(work.hyper[c, SHARE], term, old_share)
            key = following(key, 1)
    return key, side


@leaf
def _leap(key: Key, data: Record, design: Record, overlap: Record, work: Record, c: int, side: int) -> None:
    """Takes three keys."""
    white = work.vectors[c, WHITE]
    momentum = work.vectors[c, MOMENTUM]
    force = work.vectors[c, FORCE]
    proposed = work.vectors[c, PROPOSED]
    size = white.shape[0]
    place = data.log_steps.shape[1] - 1
    for effect in range(lane(), size, lanes()):
        momentum[effect] = normal(key, effect)
    before = work.log_likelihood[c, 0] + prior_exponent(work.normal[c, side], work.effects[c], 0, size)
    before -= 0.5 * dot(momentum, momentum, size)
    step = math.exp(data.log_steps[c, place])
    leaps = min(float(math.ceil(TRAJECTORY / step)), float(MOST_LEAPS))
    angle = min(step, TRAJECTORY / leaps) * (0.8 + 0.4 * uniform(following(key, 1), 0))
    cosine = math.cos(angle)
    sine = math.sin(angle)

    _set_force(data, design, overlap, work, c, side)
    for _ in range(int(leaps)):
        for effect in range(lane(), size, lanes()):
            kicked = momentum[effect] + 0.5 * angle * force[effect]
            momentum[effect] = cosine * kicked - sine * white[effect]
            white[effect] = cosine * white[effect] + sine * kicked
        barrier()
        _set_force(data, design, overlap, work, c, side)
        for effect in range(lane(), size, lanes()):
            momentum[effect] = momentum[effect] + 0.5 * angle * force[effect]

    fit = log_likelihood(data, work, c)
    _count(work.tried[c], place)
    after = fit + prior_exponent(work.normal[c, side], proposed, 0, size) - 0.5 * dot(momentum, momentum, size)
    if accepts(following(key, 2), 0, after - before):
        copy_line(proposed, work.effects[c], size)
        _accept(work, c, place, fit)


@leaf
def _set_force(data: Record, design: Record, overlap: Record, work: Record, c: int, side: int) -> None:
    """At the white effects. It leaves their effects as the proposed ones, with their predictor."""
    white = work.vectors[c, WHITE]
    force = work.vectors[c, FORCE]
    proposed = work.vectors[c, PROPOSED]
    set_effects(data, overlap, work, c, side, white, proposed)
    _set_predictor(design, work, c, proposed)
    set_scores(data, work, c)
    multiply(design, LOOK_UP_BACK, work.rows[c, SCORE], work.values[c])
    multiply(design, TABLE_BACK, work.values[c], force)
    subtract_prior_pull(work.normal[c, side], proposed, force)
    whiten_gradient(data, overlap, work, c, side, force)
    for effect in range(lane(), force.shape[0], lanes()):
        force[effect] = force[effect] + white[effect]


@leaf
def _set_predictor(design: Record, work: Record, c: int, effects: Array) -> None:
    multiply(design, TABLE, effects, work.values[c])
    look_up(design, work.values[c], work.rows[c, PREDICTOR])


@leaf
def _term_log_prior(data: Record, work: Record, c: int, term: int) -> float:
    log_constant = set_term_prior(data, work, c, 0, term)
    first = int(data.terms[term, FIRST])
    return log_constant + prior_exponent(work.normal[c, 0], work.effects[c], first, int(data.terms[term, END]))


@leaf
def _accept(work: Record, c: int, move: int, fit: float) -> None:
    put(work.log_likelihood[c], 0, fit)
    _count(work.accepted[c], move)


@inline
def _count(tallies: Array, move: int) -> None:
    put(tallies, move, tallies[move] + 1.0)
