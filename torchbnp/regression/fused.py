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
from torchbnp.ops.runtime.constants import integers
from torchbnp.ops.runtime.jit import Array, Index, Key, Record, inline, joining_kernel, leaf
from torchbnp.ops.runtime.shares import lane_scratch, launch_chains, scratch
from torchbnp.regression.fused_algebra import look_up, multiply
from torchbnp.regression.fused_families import log_likelihood, set_gap_fit, set_scores, spread_of
from torchbnp.regression.fused_layout import (
    AUTOREGRESSIVE,
    CENTRED_ROUNDS,
    COMPONENTS,
    END,
    FIRST,
    FIXED,
    FORCE,
    GAUSSIAN,
    KIND,
    LOOK_UP_BACK,
    MIXTURE,
    MOMENTUM,
    MOST_LEAPS,
    MOST_SHARE_STEP,
    PASSES,
    PRECISION,
    PREDICTOR,
    PROPOSED,
    SCALE,
    SCORE,
    SHARE,
    SHIFT,
    TABLE,
    TABLE_BACK,
    TERM,
    TRAJECTORY,
    VECTORS,
    WHICH,
    WHITE,
    WIDTH,
    ZERO,
    Data,
    Work,
)
from torchbnp.regression.fused_mixture import update_mixture
from torchbnp.regression.fused_normal import set_effects, set_normal, set_white, whiten_gradient
from torchbnp.regression.fused_prior import prior_exponent, set_term_prior, subtract_prior_pull
from torchbnp.regression.fused_proposals import folded, humped, propose
from torchbnp.regression.fused_squares import is_precise, is_quadratic, quadratic_fit, set_anchor

VISITS = 20  # to each row in a sweep, roughly


def sweeps(key: Tensor, moves: Any, now: Any, tuning: Any, count: int) -> tuple[Any, Tensor]:
    design, prior, family, device = moves.design, moves.prior, moves.family, key.device
    quadratic, jumps, log_steps = tuning.quadratic, tuning.jumps, tuning.log_steps
    rows, size = design.rows, now.effects.shape[1]
    data = Data(
        family=family.code,
        lines=family.lines,
        offset=moves.offset,
        is_rough=int(family.is_rough),
        walked_gaps=family.walked_gaps,
        gap_sd=float(family.gap_sd),
        terms=integers(tuple(block[:4] for block in prior.blocks), device),
        sds=prior.sds,
        carriers=prior.carriers,
        carrier_precisions=prior.carrier_precisions,
        walked=integers(tuple(moves.walked), device).reshape(-1, 2),
        ancestors=design.forest.ancestors,
        by_tree=design.forest.by_tree,
        tree_starts=design.forest.tree_starts,
        centres=jumps.centres,
        widths=jumps.widths,
        chances=jumps.chances,
        log_steps=log_steps,
        **vars(quadratic),
    )
    copies = {name: values.clone(memory_format=torch.contiguous_format) for name, values in vars(now).items()}
    unchanging = {"leading": quadratic.leading, "cross": quadratic.cross, "multiples": quadratic.links}
    unchanging["leading_by_group"] = quadratic.leading.mT
    sides = {
        name: scratch(key, 2, *values.shape[1:]) if design.forest.depth else values[:, None].contiguous()
        for name, values in unchanging.items()
    }
    partial = lane_scratch(key, COMPONENTS)
    root_shape = partial.shape[1], prior.widest, prior.widest
    work = Work(
        **sides,
        gap_fit=scratch(key, 1),
        anchor_squares=scratch(key, 2),
        root=scratch(key, *root_shape),
        inverse_root=scratch(key, *root_shape),
        **copies | {"log_likelihood": copies["log_likelihood"][:, None]},
        accepted=log_steps.new_zeros(log_steps.shape),
        tried=log_steps.new_zeros(log_steps.shape),
        normal=log_steps.new_zeros(len(key), 2, PRECISION + max(2, prior.widest), size),
        factor=scratch(key, 2, design.dense, design.dense),
        reduced=scratch(key, 2, design.dense, design.dense),
        constants=scratch(key, 2),
        scaled=scratch(key, design.groups),
        vectors=log_steps.new_zeros(len(key), VECTORS, size),
        values=scratch(key, len(design.table) + design.groups),
        rows=scratch(key, 3, rows),
        by_component=scratch(key, 2, COMPONENTS),
        partial=partial,
    )
    launch_chains(_sweeps_kernel, key, count, data, design.sparse, design.overlap, work, size=count * rows * VISITS)
    return replace(now, **copies), work.accepted / work.tried


@joining_kernel
def _sweeps_kernel(
    first: Index, chains: int, keys: Array, count: int, data: Record, design: Record, overlap: Record, work: Record
) -> None:
    for c in range(first, first + chains):
        key = keys[c]
        _begin(data, design, overlap, work, c)
        for _ in range(count):
            mixtures = 0
            lines = 0
            for term in range(data.terms.shape[0]):
                if data.terms[term, KIND] == MIXTURE:
                    key = update_mixture(key, data, work, c, term, mixtures, lines)
                    mixtures += 1
                    lines += int(data.terms[term, WIDTH])
            key = _walk_centred(key, data, work, c)
            side = 0
            set_normal(data, overlap, work, c, side, True)
            for turn in range(PASSES):
                if data.family != GAUSSIAN:
                    key = _walk_gaps(key, data, design, work, c)
                elif data.walked_gaps > 0:
                    side = _walk_spread(key, data, design, overlap, work, c, side)
                    key = following(key, 3)
                key, side = _walk_whitened(key, data, design, overlap, work, c, turn, side)
                _leap(key, data, design, overlap, work, c, side)
                key = following(key, 3)


@leaf
def _begin(data: Record, design: Record, overlap: Record, work: Record, c: int) -> None:
    """Whatever depends on the offset, which may have changed since the last launch."""
    offset = data.offset[c % data.offset.shape[0]]
    pulls = work.rows[c, SCORE]
    for row in range(lane(), pulls.shape[0], lanes()):
        pulls[row] = data.pull[c, row] - data.curvature[c, row] * offset[row]
    barrier()
    multiply(design, LOOK_UP_BACK, pulls, work.values[c])
    multiply(design, TABLE_BACK, work.values[c], work.vectors[c, SHIFT])
    _set_predictor(data, design, work, c, work.effects[c])
    set_gap_fit(data, work, c)
    if is_quadratic(data):
        set_anchor(data, work, c)
    put(work.log_likelihood[c], 0, _fit(data, design, overlap, work, c, work.effects[c]))


@leaf
def _fit(data: Record, design: Record, overlap: Record, work: Record, c: int, effects: Array) -> float:
    """Their log likelihood. Unless that is quadratic, their predictor must have been set."""
    if is_quadratic(data):
        if is_precise(data, work, c):
            return quadratic_fit(data, overlap, work, c, effects)
        _set_predictor(data, design, work, c, effects)
    return log_likelihood(data, work, c)


@leaf
def _walk_centred(key: Key, data: Record, work: Record, c: int) -> Key:
    for term in range(data.terms.shape[0]):
        if data.terms[term, KIND] != FIXED:
            groups = int(data.terms[term, END] - data.terms[term, FIRST]) // int(data.terms[term, WIDTH])
            step = 1.5 / math.sqrt(float(groups))
            before = _term_log_prior(data, work, c, term)
            for move in range(CENTRED_ROUNDS * work.hyper.shape[1]):
                which = move % work.hyper.shape[1]
                if _is_learnt(int(data.terms[term, KIND]), int(data.terms[term, WIDTH]), which):
                    is_scale = which % 2 == SCALE
                    old = work.hyper[c, which, term]
                    change = step * humped(key)
                    put(work.hyper[c, which], term, old * math.exp(change) if is_scale else folded(old + change))
                    after = _term_log_prior(data, work, c, term)
                    log_stretch = change if is_scale else 0.0
                    if accepts(following(key, 2), 0, after - before + log_stretch):
                        before = after
                    else:
                        put(work.hyper[c, which], term, old)
                    key = following(key, 3)
    return key


@inline
def _is_learnt(kind: int, width: int, which: int) -> bool:
    """Whether it is among `Block.hyperparameters`."""
    if which == SHARE:
        return kind == AUTOREGRESSIVE or kind == MIXTURE
    if which % 2 == SCALE:
        return which < 2 * width
    return which <= width * (width - 1) + 1


@leaf
def _walk_gaps(key: Key, data: Record, design: Record, work: Record, c: int) -> Key:
    if data.walked_gaps > 0:
        _set_predictor(data, design, work, c, work.effects[c])
    for gap in range(data.walked_gaps):
        old = work.gaps[c, gap]
        old_gap_fit = work.gap_fit[c, 0]
        change = math.exp(data.log_steps[c, gap]) * humped(key)
        new = old * math.exp(change)
        put(work.gaps[c], gap, new)
        set_gap_fit(data, work, c)
        fit = log_likelihood(data, work, c)
        _count(work.tried[c], gap)
        prior_gain = (old**2 - new**2) / (2.0 * data.gap_sd**2) + change
        if accepts(following(key, 2), 0, fit - work.log_likelihood[c, 0] + prior_gain):
            _accept(work, c, gap, fit)
        else:
            put(work.gaps[c], gap, old)
            put(work.gap_fit[c], 0, old_gap_fit)
        key = following(key, 3)
    return key


@leaf
def _walk_spread(key: Key, data: Record, design: Record, overlap: Record, work: Record, c: int, side: int) -> int:
    """Takes three keys, and returns the side that has the final normal."""
    effects = work.effects[c]
    before = _log_density(work, c, side, work.log_likelihood[c, 0], effects)
    set_white(data, overlap, work, c, side, effects, work.vectors[c, WHITE])
    old = work.gaps[c, 0]
    change = math.exp(data.log_steps[c, 0]) * humped(key)
    new = old * math.exp(change)
    put(work.gaps[c], 0, new)
    fit = _follow(data, design, overlap, work, c, 1 - side, True)
    after = _log_density(work, c, 1 - side, fit, work.vectors[c, PROPOSED])
    _count(work.tried[c], 0)
    prior_gain = (old**2 - new**2) / (2.0 * data.gap_sd**2) + change
    if accepts(following(key, 2), 0, after - before + prior_gain):
        copy_line(work.vectors[c, PROPOSED], effects, effects.shape[0])
        _accept(work, c, 0, fit)
        return 1 - side
    put(work.gaps[c], 0, old)
    return side


@leaf
def _follow(
    data: Record, design: Record, overlap: Record, work: Record, c: int, side: int, has_new_pivots: bool
) -> float:
    """Set this side's normal, and propose the effects that the white ones then give. Returns their log likelihood."""
    proposed = work.vectors[c, PROPOSED]
    set_normal(data, overlap, work, c, side, has_new_pivots)
    set_effects(data, overlap, work, c, side, work.vectors[c, WHITE], proposed)
    if not is_quadratic(data):
        _set_predictor(data, design, work, c, proposed)
    return _fit(data, design, overlap, work, c, proposed)


@inline
def _log_density(work: Record, c: int, side: int, fit: float, effects: Array) -> float:
    return work.constants[c, side] + fit + prior_exponent(work.normal[c, side], effects, 0, effects.shape[0])


@leaf
def _walk_whitened(
    key: Key, data: Record, design: Record, overlap: Record, work: Record, c: int, turn: int, first_side: int
) -> tuple[Key, int]:
    """Leaves the white effects, and returns the side that has the final normal."""
    effects = work.effects[c]
    proposed = work.vectors[c, PROPOSED]
    size = effects.shape[0]
    side = first_side
    log_density = _log_density(work, c, side, work.log_likelihood[c, 0], effects)
    set_white(data, overlap, work, c, side, effects, work.vectors[c, WHITE])
    for move in range(data.walked.shape[0]):
        term = int(data.walked[move, TERM])
        is_of_groups = int(data.terms[term, FIRST]) >= work.factor.shape[2]
        if is_of_groups or move % PASSES == turn:
            place = data.walked_gaps + move
            which = int(data.walked[move, WHICH])
            old = work.hyper[c, which, term]
            old_share = work.hyper[c, SHARE, term]
            step = math.exp(data.log_steps[c, place])
            is_jump = uniform(key, 0) < data.chances[c]
            log_ratio = propose(following(key, 1), data, work, c, which, term, step, is_jump)
            key = following(key, 4)
            if data.terms[term, KIND] == AUTOREGRESSIVE:
                log_ratio += propose(key, data, work, c, SHARE, term, min(step / 2.0, MOST_SHARE_STEP), is_jump)
                key = following(key, 3)
            fit = _follow(data, design, overlap, work, c, 1 - side, is_of_groups)
            after = _log_density(work, c, 1 - side, fit, proposed)
            _count(work.tried[c], place)
            if accepts(key, 0, after - log_density + log_ratio):
                side = 1 - side
                log_density = after
                copy_line(proposed, effects, size)
                _accept(work, c, place, fit)
            else:
                put(work.hyper[c, which], term, old)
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

    fit = _fit(data, design, overlap, work, c, proposed)
    _count(work.tried[c], place)
    after = fit + prior_exponent(work.normal[c, side], proposed, 0, size) - 0.5 * dot(momentum, momentum, size)
    if accepts(following(key, 2), 0, after - before):
        copy_line(proposed, work.effects[c], size)
        _accept(work, c, place, fit)


@leaf
def _set_force(data: Record, design: Record, overlap: Record, work: Record, c: int, side: int) -> None:
    """At the white effects. It leaves their effects as the proposed ones, with any predictor that `_fit` needs."""
    white = work.vectors[c, WHITE]
    force = work.vectors[c, FORCE]
    proposed = work.vectors[c, PROPOSED]
    set_effects(data, overlap, work, c, side, white, proposed)
    if is_quadratic(data):  # the quadratic then misses nothing
        copy_line(work.vectors[c, ZERO], force, force.shape[0])
        return
    _set_predictor(data, design, work, c, proposed)
    set_scores(data, work, c)
    multiply(design, LOOK_UP_BACK, work.rows[c, SCORE], work.values[c])
    multiply(design, TABLE_BACK, work.values[c], force)
    subtract_prior_pull(work.normal[c, side], proposed, force)
    whiten_gradient(data, overlap, work, c, side, force)
    spread = spread_of(data, work, c)
    for effect in range(lane(), force.shape[0], lanes()):
        force[effect] = spread * force[effect] + white[effect]


@leaf
def _set_predictor(data: Record, design: Record, work: Record, c: int, effects: Array) -> None:
    multiply(design, TABLE, effects, work.values[c])
    look_up(design, work.values[c], data.offset[c % data.offset.shape[0]], work.rows[c, PREDICTOR])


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
