"""`TrendKernel`'s sweeps as one kernel. A function follows the method of its name, and returns the next key."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbnp.base.named import Named
from torchbnp.models.trend.fused_path import (
    CHANGE,
    GAIN,
    LINES,
    NEW_NOISE,
    NEW_TERMS,
    NEW_TREND,
    NOISE,
    SHIFT,
    TERMS,
    TREND,
    WORK,
    Series,
    about_line,
    accumulate,
    evaluate,
    increment_at,
    set_shifted,
    takes_shift,
)
from torchbnp.models.trend.fused_renewals import renew_increments, renew_stationary
from torchbnp.ops.primitives.arithmetic.fused import log_add, one_if
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lane_sum, lanes
from torchbnp.ops.primitives.lanes.fused import copy_line, put
from torchbnp.ops.primitives.random.cpu import following, normal, uniform
from torchbnp.ops.primitives.random.fused import accepts, pick, pick_occupied
from torchbnp.ops.runtime.constants import integers
from torchbnp.ops.runtime.jit import Array, Index, Key, Record, kernel, leaf
from torchbnp.ops.runtime.shares import launch_chains
from torchbnp.weights.fused import COUNT, LOG_MASS
from torchbnp.zero_mean.fused_centred import (
    BETWEEN,
    MEAN,
    NEW_MEAN,
    WITHIN,
    count_labels,
    log_densities,
    log_hyperprior,
    packed,
    slide,
    unpacked,
    update,
)
from torchbnp.zero_mean.fused_stationary import set_hyperbolics, update_process

LEVEL, DRIFT, LOCATION, ROUGHNESS, FIRST_SPAN = range(5)  # of the steps and the rates; the gaps come last


class Moves(NamedTuple):
    reversed_spans: Tensor
    lifted_spans: Tensor
    redrawn_spans: Tensor
    relabellings: int
    most_relabelled: float
    renewals: int
    gaps: int
    steps: Tensor  # (chain, move)
    rates: Tensor


def sweeps(
    key: Tensor, model: Any, state: Any, count: int, spans: Sequence[tuple[int, ...]], names: Sequence[str],
    relabelling: tuple[int, int], renewals: int,
) -> tuple[Any, Named]:  # fmt: skip
    """names: of the tuned moves, in the order above."""
    chains, periods = state.trend.shape
    lines = state.trend.new_zeros(chains, LINES, periods)
    lines[:, TREND], lines[:, NOISE] = state.trend, state.noise
    steps = torch.stack([state.log_steps[name] for name in names], 1).exp()
    reversing, lifting, redrawing = (integers(each, key.device) for each in spans)
    moves = Moves(
        reversing, lifting, redrawing, relabelling[0], float(relabelling[1]), renewals, model.gaps, steps, 0 * steps
    )
    series = Series(lines, model.response, model.observed, float(model.start_sd))
    mixes = {name: packed(law, getattr(state, name), key, periods) for name, law in model.laws.items()}
    launch_chains(_sweeps_kernel, key, count, series, moves, *mixes.values(), size=20 * count * periods)
    laws = {name: unpacked(law, getattr(state, name), mixes[name]) for name, law in model.laws.items()}
    rates = dict(zip(names, (moves.rates / count).unbind(1), strict=True))
    if not model.gaps:
        del rates[names[-1]]
    return replace(state, trend=lines[:, TREND], noise=lines[:, NOISE], **laws), rates


@kernel
def _sweeps_kernel(
    first: Index,
    chains: int,
    keys: Array,
    count: int,
    series: Record,
    moves: Record,
    increments: Record,
    stationary: Record,
) -> None:
    for c in range(first, first + chains):
        key = keys[c]
        for _ in range(count):
            key = _sweep(key, series, moves, increments, stationary, c)


@leaf
def _sweep(key: Key, series: Record, moves: Record, increments: Record, stationary: Record, c: int) -> Key:
    lines = series.lines[c]
    periods = lines.shape[1]
    rates = moves.rates[c]
    set_hyperbolics(stationary.table[c])
    evaluate(series, stationary, c, TREND, NOISE, TERMS)
    for _ in range(moves.renewals):
        key = renew_stationary(key, series, stationary, c)
    key = update_process(key, stationary, c, lines[NOISE], lines[WORK], -lines[TREND, 0], series.start_sd)
    amount = slide(key, stationary, c, True, 0.0, 0.0)
    key = following(key, 1)
    for t in range(lane(), periods, lanes()):
        lines[TREND, t] = lines[TREND, t] - amount
        lines[NOISE, t] = lines[NOISE, t] + amount
    evaluate(series, stationary, c, TREND, NOISE, TERMS)
    for index in range(moves.reversed_spans.shape[0]):
        key = _reverse(key, series, stationary, c, moves.reversed_spans[index])
    for index in range(moves.lifted_spans.shape[0]):
        key = _lift(key, series, stationary, increments, c, moves.lifted_spans[index])
    if moves.gaps > 0:
        last = rates.shape[0] - 1
        put(rates, last, rates[last] + _fill_gaps(key, series, stationary, c, moves.steps[c, last]) / float(moves.gaps))
        key = following(key, 4)
    for t in range(lane(), periods - 1, lanes()):
        lines[CHANGE, t] = increment_at(lines, t)
    key = update(key, increments, c, lines[CHANGE], periods - 1)
    for index in range(moves.redrawn_spans.shape[0]):
        rate = _redraw(
            key, series, stationary, increments, c, moves.redrawn_spans[index], moves.steps[c, FIRST_SPAN + index]
        )
        put(rates, FIRST_SPAN + index, rates[FIRST_SPAN + index] + rate)
        key = following(key, 3)
    for move in range(FIRST_SPAN):
        accepted = _move_whole(key, series, stationary, increments, c, move, moves.steps[c, move])
        put(rates, move, rates[move] + accepted)
        key = following(key, 3 if move == LOCATION else 2)
    for _ in range(moves.relabellings):
        key = _relabel(key, series, stationary, increments, c, moves.most_relabelled)
    for _ in range(moves.renewals):
        key = _rescale(key, series, stationary, increments, c)
        key = renew_increments(key, series, stationary, increments, c)
    return key


@leaf
def _by_window(key: Key, series: Record, stationary: Record, c: int, span: int, offset: int) -> float:
    """For the increments' CHANGE, with their prior's GAIN. Returns the share accepted."""
    lines = series.lines[c]
    steps = lines.shape[1] - 1
    anchor = min(span - offset, steps)
    accumulate(lines)
    set_shifted(series, c, lines[SHIFT, anchor])
    evaluate(series, stationary, c, NEW_TREND, NEW_NOISE, NEW_TERMS)
    moved = 0.0
    for number in range(lane(), (steps - 1 + offset) // span + 1, lanes()):
        first = max(number * span - offset, 0)
        end = min((number + 1) * span - offset, steps)
        log_ratio = 0.0
        for t in range(first, end):
            log_ratio += lines[NEW_TERMS, t] - lines[TERMS, t] + lines[GAIN, t]
        accepted = accepts(key, number, log_ratio)
        for t in range(first, end):
            lines[TERMS, t] = lines[NEW_TERMS, t] if accepted else lines[TERMS, t]
            lines[CHANGE, t] = lines[CHANGE, t] if accepted else 0.0
        moved += float(end - first) if accepted else 0.0
    accumulate(lines)
    set_shifted(series, c, lines[SHIFT, anchor])
    copy_line(lines[NEW_TREND], lines[TREND], steps + 1)
    copy_line(lines[NEW_NOISE], lines[NOISE], steps + 1)
    return lane_sum(moved) / float(steps)


@leaf
def _reverse(key: Key, series: Record, stationary: Record, c: int, span: int) -> Key:
    lines = series.lines[c]
    steps = lines.shape[1] - 1
    offset = int(float(span) * uniform(key, 0))
    for t in range(lane(), steps, lanes()):
        start = (t + offset) // span * span - offset
        lines[CHANGE, t] = increment_at(lines, max(start, 0) + min(start + span - 1, steps - 1) - t) - increment_at(
            lines, t
        )
        lines[GAIN, t] = 0.0
    _by_window(following(key, 1), series, stationary, c, span, offset)
    return following(key, 2)


@leaf
def _lift(key: Key, series: Record, stationary: Record, increments: Record, c: int, span: int) -> Key:
    lines = series.lines[c]
    steps = lines.shape[1] - 1
    offset = int(float(span) * uniform(key, 0))
    spread = math.exp(log_add(increments.values[c, WITHIN], increments.values[c, BETWEEN]) / 2.0)
    for t in range(lane(), steps, lanes()):
        number = (t + offset) // span
        sign = one_if((t + offset) % span == 0) - one_if((t + offset) % span == span - 1)
        lines[CHANGE, t] = 0.0
        if sign != 0.0:
            height = spread * 8.0 ** -uniform(following(key, 1), number) * 2.0 * normal(following(key, 2), number)
            lines[CHANGE, t] = sign * height
        lines[SHIFT, t] = increment_at(lines, t)
    log_densities(increments, c, lines[SHIFT], 0, steps, lines[WORK])
    for t in range(lane(), steps, lanes()):
        lines[SHIFT, t] = lines[SHIFT, t] + lines[CHANGE, t]
    log_densities(increments, c, lines[SHIFT], 0, steps, lines[GAIN])
    for t in range(lane(), steps, lanes()):
        lines[GAIN, t] = lines[GAIN, t] - lines[WORK, t]
    _by_window(following(key, 3), series, stationary, c, span, offset)
    return following(key, 4)


@leaf
def _redraw(key: Key, series: Record, stationary: Record, increments: Record, c: int, span: int, step: float) -> float:
    """Takes three keys, and returns the share accepted."""
    lines = series.lines[c]
    steps = lines.shape[1] - 1
    offset = int(float(span) * uniform(key, 0))
    cosine = 1.0 / math.sqrt(1.0 + step**2)
    spread = step * cosine * math.exp(increments.values[c, WITHIN] / 2.0)
    for t in range(lane(), steps, lanes()):
        deviation = increment_at(lines, t) - increments.table[c, MEAN, increments.labels[c, t]]
        lines[CHANGE, t] = (cosine - 1.0) * deviation + spread * normal(following(key, 1), t)
        lines[GAIN, t] = 0.0
    barrier()
    for number in range(1 + lane(), (steps - 1 + offset) // span, lanes()):
        total = 0.0
        for t in range(number * span - offset, (number + 1) * span - offset):
            total += lines[CHANGE, t]
        for t in range(number * span - offset, (number + 1) * span - offset):
            lines[CHANGE, t] = lines[CHANGE, t] - total / float(span)
    return _by_window(following(key, 2), series, stationary, c, span, offset)


@leaf
def _move_whole(
    key: Key, series: Record, stationary: Record, increments: Record, c: int, move: int, step: float
) -> float:
    """Returns 1 if it is accepted."""
    lines = series.lines[c]
    table = increments.table[c]
    labels = increments.labels[c]
    periods = float(lines.shape[1])
    within = increments.values[c, WITHIN]
    between = increments.values[c, BETWEEN]
    amount = step * normal(key, 0)
    chosen = -1
    own = 0.0  # the chosen component's move
    common = 0.0  # every occupied one's
    gain = 0.0
    if move == LEVEL or move == DRIFT:
        common = amount / periods**1.5 if move == DRIFT else 0.0
        for t in range(lane(), lines.shape[1], lanes()):
            lines[SHIFT, t] = (
                (float(t) - (periods - 1.0) / 2.0) * common if move == DRIFT else amount / math.sqrt(periods)
            )
    else:
        if move == LOCATION:
            key = following(key, 1)
            chosen = pick_occupied(table[COUNT], uniform(key, 0))
            own = amount / math.sqrt(table[COUNT, chosen] * periods)
        else:
            gain = log_hyperprior(increments.priors, within + amount, between)
            gain -= log_hyperprior(increments.priors, within, between)
        rougher = math.expm1(amount / 2.0) if move == ROUGHNESS else 0.0
        for t in range(lane(), lines.shape[1] - 1, lanes()):
            lines[CHANGE, t] = (
                own if labels[t] == chosen else rougher * (increment_at(lines, t) - table[MEAN, labels[t]])
            )
        common = -about_line(lines)
    for k in range(lane(), table.shape[1], lanes()):
        table[NEW_MEAN, k] = table[MEAN, k] + ((own if k == chosen else 0.0) + min(table[COUNT, k], 1.0) * common)
    if not takes_shift(following(key, 1), series, stationary, c, gain + _means_gain(table, between, between)):
        return 0.0
    copy_line(table[NEW_MEAN], table[MEAN], table.shape[1])
    put(increments.values[c], WITHIN, within + amount if move == ROUGHNESS else within)
    return 1.0


@leaf
def _means_gain(table: Array, between: float, new_between: float) -> float:
    """In the exponent of their prior."""
    old = 0.0
    new = 0.0
    for k in range(lane(), table.shape[1], lanes()):
        old += table[MEAN, k] ** 2
        new += table[NEW_MEAN, k] ** 2
    return lane_sum(old * math.exp(-between) - new * math.exp(-new_between)) / 2.0


@leaf
def _rescale(key: Key, series: Record, stationary: Record, increments: Record, c: int) -> Key:
    lines = series.lines[c]
    table = increments.table[c]
    within = increments.values[c, WITHIN]
    between = increments.values[c, BETWEEN]
    log_factor = normal(key, 0) / 2.0
    stretch = math.expm1(log_factor)
    for t in range(lane(), lines.shape[1] - 1, lanes()):
        lines[CHANGE, t] = stretch * increment_at(lines, t)
    slope = about_line(lines)
    for k in range(lane(), table.shape[1], lanes()):
        table[NEW_MEAN, k] = (1.0 + stretch) * table[MEAN, k] - min(table[COUNT, k], 1.0) * slope
    gain = log_hyperprior(increments.priors, within + 2.0 * log_factor, between + 2.0 * log_factor)
    gain += _means_gain(table, between, between + 2.0 * log_factor) - log_hyperprior(increments.priors, within, between)
    if takes_shift(following(key, 1), series, stationary, c, gain - log_factor):
        copy_line(table[NEW_MEAN], table[MEAN], table.shape[1])
        put(increments.values[c], WITHIN, within + 2.0 * log_factor)
        put(increments.values[c], BETWEEN, between + 2.0 * log_factor)
    return following(key, 2)


@leaf
def _relabel(key: Key, series: Record, stationary: Record, increments: Record, c: int, most: float) -> Key:
    """The proposed labels wait in GAIN."""
    lines = series.lines[c]
    table = increments.table[c]
    labels = increments.labels[c]
    steps = lines.shape[1] - 1
    share = most ** uniform(key, 0) / float(steps)
    changes = 0.0
    for t in range(lane(), steps, lanes()):
        proposed = int(labels[t])
        if uniform(following(key, 2), t) < share:
            proposed = pick(table[LOG_MASS], table.shape[1], uniform(following(key, 1), t))
        lines[GAIN, t] = float(proposed)
        lines[CHANGE, t] = table[MEAN, proposed] - table[MEAN, labels[t]]
        changes += one_if(proposed != labels[t])
    if lane_sum(changes) == 0.0:
        return following(key, 4)
    slope = about_line(lines)
    for k in range(lane(), table.shape[1], lanes()):
        table[NEW_MEAN, k] = table[MEAN, k] - slope
    between = increments.values[c, BETWEEN]
    if takes_shift(following(key, 3), series, stationary, c, _means_gain(table, between, between)):
        copy_line(table[NEW_MEAN], table[MEAN], table.shape[1])
        for t in range(lane(), steps, lanes()):
            labels[t] = int(lines[GAIN, t])
        count_labels(increments, c, steps)
    return following(key, 4)


@leaf
def _fill_gaps(key: Key, series: Record, stationary: Record, c: int, step: float) -> float:
    """Takes four keys, and returns how many moved."""
    lines = series.lines[c]
    periods = lines.shape[1]
    moves = 0.0
    for parity in range(2):
        for t in range(lane(), periods, lanes()):
            is_moving = t % 2 == parity and not series.observed[t]
            lines[NEW_NOISE, t] = lines[NOISE, t] + (step * normal(following(key, 2 * parity), t) if is_moving else 0.0)
        evaluate(series, stationary, c, TREND, NEW_NOISE, NEW_TERMS)
        for t in range(lane(), periods, lanes()):
            if t % 2 == parity and not series.observed[t]:
                gain = 0.0
                for pair in range(max(t - 1, 0), min(t + 1, periods - 1)):
                    gain += lines[NEW_TERMS, pair] - lines[TERMS, pair]
                if accepts(following(key, 2 * parity + 1), t, gain):
                    lines[NOISE, t] = lines[NEW_NOISE, t]
                    moves += 1.0
        evaluate(series, stationary, c, TREND, NOISE, TERMS)
    return lane_sum(moves)
