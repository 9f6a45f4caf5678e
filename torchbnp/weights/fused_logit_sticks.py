"""`LogitSticks` within a `fused` kernel. The rows are sorted by label, so those that reach a stick come last."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.ops.primitives.arithmetic.cpu import rough_logistic, rough_softplus_rest
from torchbnp.ops.primitives.arithmetic.fused import one_if
from torchbnp.ops.primitives.lanes.cpu import barrier, dot, lane, lanes
from torchbnp.ops.primitives.lanes.fused import add_to, copy_line, put, sums_before, total_of
from torchbnp.ops.primitives.matrices.fused import factorise, solve_lower, solve_transposed
from torchbnp.ops.primitives.random.cpu import following, normal, uniform
from torchbnp.ops.primitives.random.fused import accepts, chi_square
from torchbnp.ops.primitives.random.reference import CHI_SQUARE_COUNTERS
from torchbnp.ops.runtime.jit import Array, Key, Record, inline, leaf, vectorise
from torchbnp.ops.runtime.shares import copy_of, scratch
from torchbnp.weights.logit_sticks import EXTRA_DF, NEWTON_STEPS, RATES, LogitSticks

LABEL, SIDE, LOGIT, MISSED, WEIGHT, PRODUCT = range(6)  # of `lines`
MODE, SCORE, PROPOSED = range(3)  # of `vectors`
WALK, RENEWAL, SWAP = range(len(RATES))
RATED = 2  # sticks whose moves count towards the rates


class Sticks(NamedTuple):
    """The shapes leave out the chain, which comes first in all but the first two."""

    terms: Tensor  # (term, row)
    sd: Tensor
    coefficients: Tensor  # (stick, term)
    swapped: Tensor  # what each would be under its partner's label, likewise
    gains: Tensor  # its part in the log ratio of that swap: (component,)
    order: Tensor  # the old label of each new one
    starts: Tensor  # where each component's rows begin once sorted: (component,)
    sorted_terms: Tensor  # (term, row)
    lines: Tensor  # (line, row)
    vectors: Tensor  # (vector, term)
    factor: Tensor  # of the information: (term, term)
    accepted: Tensor  # (move,)


def packed(sticks: LogitSticks, coefficients: Tensor, key: Tensor) -> Sticks:
    (rows, size), components = sticks.terms.shape, sticks.count + 1
    return Sticks(
        terms=sticks.terms.T,
        sd=sticks.sd,
        coefficients=copy_of(coefficients),
        swapped=scratch(key, sticks.count, size),
        gains=scratch(key, components),
        order=scratch(key, components, dtype=torch.int64),
        starts=scratch(key, components),
        sorted_terms=scratch(key, size, rows),
        lines=scratch(key, 6, rows),
        vectors=scratch(key, 3, size),
        factor=scratch(key, size, size),
        accepted=coefficients.new_zeros(len(key), len(RATES)),
    )


def rates_of(sticks: Sticks, sweeps: int) -> dict[str, Tensor]:
    tries = [min(RATED, sticks.coefficients.shape[1])] * 2 + [RATED]
    return {name: sticks.accepted[:, move] / (sweeps * tries[move]) for move, name in enumerate(RATES)}


@leaf
def update(key: Key, sticks: Record, c: int, labels: Array, counts: Array) -> Key:
    count = sticks.coefficients.shape[1]
    parity = int(uniform(key, 0) < 0.5)
    _sort_rows(sticks, c, labels, counts)
    put(sticks.gains[c], count, 0.0)
    for k in range(count):
        weight = _renew(following(key, 1), sticks, c, k)
        partner = _partner(k, parity, count)
        if partner != k:
            first = _set_sides(sticks, c, k, partner)
            _approximate(sticks, c, first)
            swapped_weight = _propose(following(key, 5), sticks, c, k, first)
            copy_line(sticks.vectors[c, PROPOSED], sticks.swapped[c, k], sticks.sd.shape[0])
            put(sticks.gains[c], k, swapped_weight - weight)
    for k in range(count + 1):
        partner = _partner(k, parity, count)
        gain = sticks.gains[c, k] + sticks.gains[c, partner]
        swaps = partner != k and accepts(following(key, 8), min(k, partner), gain)
        if swaps and k < count:
            copy_line(sticks.swapped[c, k], sticks.coefficients[c, k], sticks.sd.shape[0])
        if lane() == 0:
            sticks.order[c, k] = np.int64(partner if swaps else k)
        add_to(sticks.accepted[c], SWAP, one_if(swaps and k < RATED))
    barrier()
    return following(key, 9)


@leaf
def set_log_weights(sticks: Record, c: int, log_weights: Array) -> None:
    """(component, row). A lane gets the rows that are its own."""
    count = sticks.coefficients.shape[1]
    logits = sticks.lines[c, LOGIT]
    for row in range(lane(), logits.shape[0], lanes()):
        log_weights[count, row] = 0.0
    for k in range(count):
        _set_logits(sticks.terms, sticks.coefficients[c, k], 0, logits)
        _break_off(logits, log_weights[k], log_weights[count])


@leaf
def _break_off(logits: Array, log_taken: Array, log_left: Array) -> None:
    vectorise()
    for row in range(lane(), logits.shape[0], lanes()):
        log_share = min(logits[row], 0.0) - rough_softplus_rest(logits[row])
        log_taken[row] = log_left[row] + log_share
        log_left[row] = log_left[row] + log_share - logits[row]


@inline
def _partner(k: int, parity: int, count: int) -> int:
    return min(max(k + 1 - 2 * ((k + parity) % 2), 0), count)


@leaf
def _sort_rows(sticks: Record, c: int, labels: Array, counts: Array) -> None:
    """Each lane places the rows of its own components."""
    places = sticks.gains[c]
    sums_before(counts, counts.shape[0], sticks.starts[c])
    copy_line(sticks.starts[c], places, counts.shape[0])
    for row in range(labels.shape[0]):
        k = int(labels[row])
        if k % lanes() == lane():
            place = int(places[k])
            places[k] = places[k] + 1.0
            sticks.lines[c, LABEL, place] = float(k)
            for i in range(sticks.terms.shape[0]):
                sticks.sorted_terms[c, i, place] = sticks.terms[i, row]
    barrier()


@leaf
def _renew(key: Key, sticks: Record, c: int, k: int) -> float:
    """A random walk, and then a fresh proposal. Returns the log of the target over the proposal, where they end."""
    size = sticks.sd.shape[0]
    own = sticks.coefficients[c, k]
    proposed = sticks.vectors[c, PROPOSED]
    first = _set_sides(sticks, c, k, k)
    _approximate(sticks, c, first)

    _set_step(key, k, own, 2.0 / math.sqrt(float(size)), sticks.factor[c], proposed)
    current = _log_conditional(sticks, c, own, first)
    walked = _log_conditional(sticks, c, proposed, first)
    walks = accepts(following(key, 1), k, walked - current)
    if walks:
        copy_line(proposed, own, size)
    weight = (walked if walks else current) - _log_proposal(sticks, c, own)

    fresh_weight = _propose(following(key, 2), sticks, c, k, first)
    renews = accepts(following(key, 6), k, fresh_weight - weight)
    if renews:
        copy_line(proposed, own, size)
    add_to(sticks.accepted[c], WALK, one_if(walks and k < RATED))
    add_to(sticks.accepted[c], RENEWAL, one_if(renews and k < RATED))
    return fresh_weight if renews else weight


@leaf
def _propose(key: Key, sticks: Record, c: int, k: int, first: int) -> float:
    """From the t about the mode, with two keys. Returns the log of the target over the proposal."""
    proposed = sticks.vectors[c, PROPOSED]
    df = float(EXTRA_DF + sticks.sd.shape[0])
    stretch = math.sqrt(df / chi_square(following(key, 1), k * CHI_SQUARE_COUNTERS, df))
    _set_step(key, k, sticks.vectors[c, MODE], stretch, sticks.factor[c], proposed)
    of_proposal = _log_proposal(sticks, c, proposed)
    return _log_conditional(sticks, c, proposed, first) - of_proposal


@leaf
def _set_step(key: Key, k: int, start: Array, length: float, factor: Array, result: Array) -> None:
    """start + length × a normal whose precision is the information."""
    size = start.shape[0]
    barrier()
    if lane() == 0:
        for i in range(size):
            result[i] = length * normal(key, k * size + i)
        solve_transposed(factor, result, size)
        for i in range(size):
            result[i] = result[i] + start[i]
    barrier()


@leaf
def _log_proposal(sticks: Record, c: int, coefficients: Array) -> float:
    size = coefficients.shape[0]
    factor = sticks.factor[c]
    mode = sticks.vectors[c, MODE]
    peak = 0.0
    squares = 0.0
    for j in range(size):
        whitened = (coefficients[j] - mode[j]) / factor[j, j]  # the diagonal holds reciprocals
        for i in range(j + 1, size):
            whitened += (coefficients[i] - mode[i]) * factor[i, j]
        squares += whitened * whitened
        peak -= math.log(factor[j, j])
    return peak - float(EXTRA_DF + 2 * size) / 2.0 * math.log1p(squares / float(EXTRA_DF + size))


@leaf
def _set_sides(sticks: Record, c: int, k: int, partner: int) -> int:
    """Were it to swap with the partner: 1 for stick k's rows, −1 for those that pass it, and 0 for those before it.

    Returns the first row that may reach it.
    """
    first = int(sticks.starts[c, min(k, partner)])
    labels = sticks.lines[c, LABEL]
    barrier()
    for row in range(first + lane(), labels.shape[0], lanes()):
        label = float(partner) if labels[row] == float(k) else labels[row]
        label = float(k) if labels[row] == float(partner) else label
        sticks.lines[c, SIDE, row] = one_if(label == float(k)) - one_if(label > float(k))
    barrier()
    return first


@leaf
def _approximate(sticks: Record, c: int, first: int) -> None:
    """Newton's steps from zero, which leave the mode and the factor. With no rows the first step ends them."""
    size = sticks.sd.shape[0]
    mode = sticks.vectors[c, MODE]
    for i in range(lane(), size, lanes()):
        mode[i] = 0.0
    barrier()
    for _ in range(NEWTON_STEPS if first < sticks.lines.shape[2] else 1):
        _set_score_and_information(sticks, c, first)
        if lane() == 0:
            score = sticks.vectors[c, SCORE]
            factorise(sticks.factor[c], size)
            solve_lower(sticks.factor[c], score, size)
            solve_transposed(sticks.factor[c], score, size)
            for i in range(size):
                mode[i] = mode[i] + score[i]
        barrier()


@leaf
def _set_score_and_information(sticks: Record, c: int, first: int) -> None:
    """At the mode, with the prior's."""
    lines = sticks.lines[c]
    terms = sticks.sorted_terms[c]
    length = lines.shape[1] - first
    _set_logits(terms, sticks.vectors[c, MODE], first, lines[LOGIT])
    _set_misses(lines[SIDE][first:], lines[LOGIT][first:], lines[MISSED][first:], lines[WEIGHT][first:])
    for i in range(terms.shape[0]):
        precision = 1.0 / sticks.sd[i] ** 2
        score = dot(lines[MISSED][first:], terms[i][first:], length) - precision * sticks.vectors[c, MODE, i]
        put(sticks.vectors[c, SCORE], i, score)
        _multiply(lines[WEIGHT][first:], terms[i][first:], lines[PRODUCT][first:])
        for j in range(i + 1):
            information = dot(lines[PRODUCT][first:], terms[j][first:], length)
            put(sticks.factor[c, i], j, information + one_if(i == j) * precision)


@leaf
def _log_conditional(sticks: Record, c: int, coefficients: Array, first: int) -> float:
    lines = sticks.lines[c]
    log_prior = 0.0
    for i in range(coefficients.shape[0]):
        log_prior -= 0.5 * (coefficients[i] / sticks.sd[i]) ** 2
    _set_logits(sticks.sorted_terms[c], coefficients, first, lines[LOGIT])
    _set_log_chances(lines[SIDE][first:], lines[LOGIT][first:])
    return log_prior + total_of(lines[LOGIT][first:], lines.shape[1] - first)


@leaf
def _set_logits(terms: Array, coefficients: Array, first: int, all_logits: Array) -> None:
    logits = all_logits[first:]
    for row in range(lane(), logits.shape[0], lanes()):
        logits[row] = 0.0
    for i in range(terms.shape[0]):
        term = terms[i][first:]
        coefficient = coefficients[i]
        for row in range(lane(), logits.shape[0], lanes()):
            logits[row] = logits[row] + coefficient * term[row]


@leaf
def _set_misses(sides: Array, logits: Array, missed: Array, weights: Array) -> None:
    """Each row's parts in the score and the information, but for its terms."""
    vectorise()
    for row in range(lane(), sides.shape[0], lanes()):
        chance = rough_logistic(-sides[row] * logits[row])
        missed[row] = sides[row] * chance
        weights[row] = abs(sides[row]) * chance * (1.0 - chance)


@leaf
def _set_log_chances(sides: Array, logits: Array) -> None:
    """In the logits' place."""
    vectorise()
    for row in range(lane(), sides.shape[0], lanes()):
        logit = sides[row] * logits[row]
        logits[row] = abs(sides[row]) * (min(logit, 0.0) - rough_softplus_rest(logit))


@leaf
def _multiply(first: Array, second: Array, products: Array) -> None:
    for row in range(lane(), products.shape[0], lanes()):
        products[row] = first[row] * second[row]
