"""`constrained_jumps` within a `fused` kernel. The lanes share the candidates, and then the subjects.

Each move hands the mean on to the coefficients itself, and returns the next key.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.ops.primitives.arithmetic.cpu import rough_softplus_rest, row_log
from torchbnp.ops.primitives.arithmetic.fused import log_add, one_if
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.primitives.lanes.fused import add_to, total_of
from torchbnp.ops.primitives.random.cpu import following, normal, uniform
from torchbnp.ops.primitives.random.fused import log_gamma, pick
from torchbnp.ops.rows.fused_choice import set_masses
from torchbnp.ops.runtime.jit import Array, Key, Record, leaf, vectorise
from torchbnp.ops.runtime.shares import scratch
from torchbnp.zero_mean.fused_constrained import LARGEST, SPREAD, TARGET, TOTAL, set_free, set_log_weights
from torchbnp.zero_mean.fused_evidence import set_evidence

ORIGIN, CENTRE = range(2)  # of `vectors`


class Jumps(NamedTuple):
    """Candidate 0 is the present state. The shapes leave out the chain, which comes first."""

    forms: Tensor  # see `fused_evidence`: the components' end to end
    vectors: Tensor  # (2, column)
    places: Tensor  # a candidate's mean of the moving component, or of the whole mixture: (candidate, column)
    handed: Tensor  # what the coefficients would take over, likewise
    logits: Tensor  # (candidate,)
    targets: Tensor
    ranks: Tensor  # (candidate, component)
    log_weights: Tensor
    shared: Tensor  # as in `Designs`, and with no chain
    coefficient_sd: float


def room_for(
    key: Tensor, means: Tensor, subjects: int, candidates: int, shared: Tensor, coefficient_sd: float
) -> Jumps:
    _, components, size = means.shape
    return Jumps(
        forms=scratch(key, components * (2 * size + 1), 2 * size + 1, subjects),
        vectors=scratch(key, 2, size),
        places=scratch(key, candidates + 1, size),
        handed=scratch(key, candidates + 1, size),
        logits=scratch(key, candidates + 1),
        targets=scratch(key, candidates + 1),
        ranks=scratch(key, candidates + 1, components, dtype=torch.int64),
        log_weights=scratch(key, candidates + 1, components),
        shared=shared,
        coefficient_sd=coefficient_sd,
    )


@leaf
def set_terms(mix: Record, jumps: Record, c: int) -> None:
    """`Evidence.at` the present means."""
    for k in range(mix.means.shape[1]):
        set_evidence(jumps.forms[c], k, mix.means[c, k], jumps.vectors[c, ORIGIN], mix.terms[c, k])


@leaf
def relocate(key: Key, mix: Record, jumps: Record, c: int, coefficients: Array) -> Key:
    candidates = jumps.targets.shape[1]
    which = _by_rank(mix.rank[c], uniform(key, 0))
    log_weight = mix.log_weights[c, which]
    if lane() == 0:
        set_free(mix.means[c], mix.log_weights[c], mix.rank[c], mix.free[c])
    barrier()
    root = _set_prior_of_mean(mix, c, which, jumps.vectors[c, CENTRE])
    for candidate in range(lane(), candidates, lanes()):
        place = jumps.places[c, candidate]
        _propose_place(following(key, 1), mix, c, which, candidate - 1, jumps.vectors[c, CENTRE], root, place)
        for i in range(place.shape[0]):
            jumps.handed[c, candidate, i] = math.exp(log_weight) * (place[i] - mix.means[c, which, i])
        of_place = _log_prior_over_proposal(mix, c, which, jumps.vectors[c, CENTRE], root, place)
        jumps.targets[c, candidate] = of_place + _log_pull(jumps, coefficients, jumps.handed[c, candidate])
    barrier()

    lines = mix.lines[c]
    _set_log_rest(mix, jumps, c, which)
    for candidate in range(candidates):
        set_evidence(jumps.forms[c], which, jumps.places[c, candidate], jumps.vectors[c, ORIGIN], lines[TARGET])
        _set_gains(log_weight, lines[LARGEST], lines[TARGET])
        add_to(jumps.targets[c], candidate, total_of(lines[TARGET], lines.shape[1]))
    barrier()
    if lane() == 0:
        chosen = pick(jumps.targets[c], candidates, uniform(following(key, 5), 0))
        for i in range(mix.means.shape[2]):
            mix.means[c, which, i] = jumps.places[c, chosen, i]
        _hand_on(mix, jumps, c, jumps.handed[c, chosen], coefficients)
    barrier()
    return following(key, 6)


@leaf
def reweigh(key: Key, mix: Record, jumps: Record, c: int, coefficients: Array) -> Key:
    candidates = jumps.targets.shape[1]
    for candidate in range(lane(), candidates, lanes()):
        _propose_weights(key, mix, jumps, c, candidate)
        of_free = _log_prior_of_free(mix, jumps, c, candidate)
        jumps.targets[c, candidate] = of_free + _log_pull(jumps, coefficients, jumps.handed[c, candidate])
    barrier()

    lines = mix.lines[c]
    set_terms(mix, jumps, c)
    set_masses(mix.terms[c], lines[LARGEST], lines[TOTAL])
    for candidate in range(candidates):
        _set_log_mixture(jumps.log_weights[c, candidate], mix.terms[c], lines[TARGET])
        add_to(jumps.targets[c], candidate, total_of(lines[TARGET], lines.shape[1]))
    barrier()
    if lane() == 0:
        chosen = pick(jumps.targets[c], candidates, uniform(following(key, 5), 0))
        mix.logit[c, 0] = jumps.logits[c, chosen]
        for k in range(mix.means.shape[1]):
            mix.rank[c, k] = jumps.ranks[c, chosen, k]
            mix.log_weights[c, k] = jumps.log_weights[c, chosen, k]
        _hand_on(mix, jumps, c, jumps.handed[c, chosen], coefficients)
    barrier()
    return following(key, 6)


@leaf
def _by_rank(rank: Array, chance: float) -> int:
    """A component, with a probability in proportion to its rank."""
    left = chance * float(rank.shape[0] * (rank.shape[0] - 1)) / 2.0
    which = 0
    for k in range(rank.shape[0] - 1):
        left -= float(rank[k])
        which += int(left > 0.0)
    return which


@leaf
def _set_prior_of_mean(mix: Record, c: int, which: int, centre: Array) -> float:
    """The moving mean's prior is N(centre, Ω / root²), since each z_j changes by a slope times its change."""
    information = 0.0
    for j in range(mix.free.shape[1]):
        information += _slope(mix, c, which, j) ** 2
    for i in range(lane(), centre.shape[0], lanes()):
        total = 0.0
        for j in range(mix.free.shape[1]):
            total += _slope(mix, c, which, j) * mix.free[c, j, i]
        centre[i] = mix.means[c, which, i] - total / information
    barrier()
    return math.sqrt(information)


@leaf
def _slope(mix: Record, c: int, which: int, j: int) -> float:
    reached = 0.0
    for k in range(mix.rank.shape[1]):
        if int(mix.rank[c, k]) <= j:
            reached += math.exp(mix.log_weights[c, k])
    return math.exp(mix.log_weights[c, which]) * (one_if(int(mix.rank[c, which]) <= j) - reached)


@leaf
def _propose_place(
    key: Key, mix: Record, c: int, which: int, index: int, centre: Array, root: float, place: Array
) -> None:
    """From that prior or from the other components, with equal chances. The index −1 is the present mean."""
    if index < 0:
        for i in range(place.shape[0]):
            place[i] = mix.means[c, which, i]
    elif uniform(following(key, 3), index) < 0.5:
        _draw_normal(key, index, centre, mix.matrices[c, SPREAD], root, place)
    else:
        k = _other_than(which, mix.log_weights[c], uniform(following(key, 1), index))
        _draw_normal(following(key, 2), index, mix.means[c, k], mix.whitening[c, k], 1.0, place)


@leaf
def _other_than(which: int, log_weights: Array, chance: float) -> int:
    left = -chance * math.expm1(log_weights[which])
    chosen = 0
    for k in range(log_weights.shape[0]):
        if k != which and left > 0.0:
            left -= math.exp(log_weights[k])
            chosen = k
    return chosen


@leaf
def _draw_normal(key: Key, index: int, mean: Array, whitening: Array, root: float, place: Array) -> None:
    """With `root` times this whitening."""
    size = place.shape[0]
    for i in range(size):
        rest = normal(key, index * size + i) / root
        for j in range(i):
            rest -= whitening[i, j] * place[j]
        place[i] = rest / whitening[i, i]
    for i in range(size):
        place[i] = place[i] + mean[i]


@leaf
def _log_normal(place: Array, mean: Array, whitening: Array, root: float) -> float:
    """Likewise, up to a constant."""
    total = 0.0
    for i in range(place.shape[0]):
        whitened = 0.0
        for j in range(i + 1):
            whitened += root * whitening[i, j] * (place[j] - mean[j])
        total += math.log(root * whitening[i, i]) - 0.5 * whitened * whitened
    return total


@leaf
def _log_prior_over_proposal(mix: Record, c: int, which: int, centre: Array, root: float, place: Array) -> float:
    prior = _log_normal(place, centre, mix.matrices[c, SPREAD], root)
    log_others = math.log(-math.expm1(mix.log_weights[c, which]))
    proposal = prior
    for k in range(mix.means.shape[1]):
        if k != which:
            own = _log_normal(place, mix.means[c, k], mix.whitening[c, k], 1.0)
            proposal = log_add(proposal, mix.log_weights[c, k] - log_others + own)
    return prior - proposal


@leaf
def _log_pull(jumps: Record, coefficients: Array, handed: Array) -> float:
    """The coefficients' log prior, once they have taken this mean over."""
    total = 0.0
    for term in range(coefficients.shape[0]):
        moved = coefficients[term]
        for i in range(handed.shape[0]):
            moved += handed[i] * jumps.shared[i, term]
        total += moved * moved
    return -total / (2.0 * jumps.coefficient_sd**2)


@leaf
def _set_log_rest(mix: Record, jumps: Record, c: int, which: int) -> None:
    """Each subject's log likelihood under the other components, in the line LARGEST."""
    terms = mix.terms[c]
    lines = mix.lines[c]
    set_terms(mix, jumps, c)
    for k in range(terms.shape[0]):
        log_weight = mix.log_weights[c, k] if k != which else -math.inf
        for s in range(lane(), terms.shape[1], lanes()):
            terms[k, s] = terms[k, s] + log_weight
    set_masses(terms, lines[LARGEST], lines[TOTAL])
    for s in range(lane(), terms.shape[1], lanes()):
        lines[LARGEST, s] = lines[LARGEST, s] + row_log(lines[TOTAL, s])


@leaf
def _set_gains(log_weight: float, log_rest: Array, evidence: Array) -> None:
    """Replace the evidence by log(1 + weight × likelihood / rest)."""
    vectorise()
    for s in range(lane(), evidence.shape[0], lanes()):
        gap = log_weight + evidence[s] - log_rest[s]
        evidence[s] = max(gap, 0.0) + rough_softplus_rest(gap)


@leaf
def _propose_weights(key: Key, mix: Record, jumps: Record, c: int, candidate: int) -> None:
    """q and the ranks from their prior. What would be handed on is the mixture's mean under the new weights."""
    components = mix.means.shape[1]
    ranks = jumps.ranks[c, candidate]
    index = candidate - 1
    logit = mix.logit[c, 0]
    if candidate == 0:
        for k in range(components):
            ranks[k] = mix.rank[c, k]
    else:
        logit = log_gamma(key, index, mix.beta[0]) - log_gamma(following(key, 2), index, mix.beta[1])
        _shuffle(following(key, 4), index * components, jumps.log_weights[c, candidate], ranks)
    jumps.logits[c, candidate] = logit
    set_log_weights(logit, ranks, jumps.log_weights[c, candidate])
    for i in range(mix.means.shape[2]):
        total = 0.0
        for k in range(components):
            total += math.exp(jumps.log_weights[c, candidate, k]) * mix.means[c, k, i]
        jumps.handed[c, candidate, i] = total


@leaf
def _shuffle(key: Key, start: int, chances: Array, order: Array) -> None:
    """The order that sorts so many uniform numbers."""
    for k in range(order.shape[0]):
        chances[k] = uniform(key, start + k)
    for k in range(order.shape[0]):
        place = 0
        for other in range(order.shape[0]):
            place += int(chances[other] < chances[k] or (chances[other] == chances[k] and other < k))
        order[place] = np.int64(k)


@leaf
def _log_prior_of_free(mix: Record, jumps: Record, c: int, candidate: int) -> float:
    """Of the z_j under a candidate's weights, with the Jacobian of the means that give them."""
    components = mix.means.shape[1]
    size = mix.means.shape[2]
    free = jumps.places[c, candidate]
    for i in range(size):
        free[i] = 0.0
    total = 0.0
    for rank in range(components):
        for k in range(components):
            if int(jumps.ranks[c, candidate, k]) == rank:
                log_weight = jumps.log_weights[c, candidate, k]
                total += float(size) * log_weight
                for i in range(size):
                    free[i] = free[i] + math.exp(log_weight) * (mix.means[c, k, i] - jumps.handed[c, candidate, i])
        for i in range(size if rank < components - 1 else 0):
            whitened = 0.0
            for j in range(i + 1):
                whitened += mix.matrices[c, SPREAD, i, j] * free[j]
            total -= 0.5 * whitened * whitened
    return total


@leaf
def _set_log_mixture(log_weights: Array, masses: Array, result: Array) -> None:
    vectorise()
    for s in range(lane(), result.shape[0], lanes()):
        result[s] = 0.0
    for k in range(masses.shape[0]):
        weight = math.exp(log_weights[k])
        for s in range(lane(), result.shape[0], lanes()):
            result[s] = result[s] + weight * masses[k, s]
    for s in range(lane(), result.shape[0], lanes()):
        result[s] = row_log(result[s])


@leaf
def _hand_on(mix: Record, jumps: Record, c: int, handed: Array, coefficients: Array) -> None:
    """By one lane."""
    for i in range(handed.shape[0]):
        jumps.vectors[c, ORIGIN, i] = jumps.vectors[c, ORIGIN, i] + handed[i]
        for k in range(mix.means.shape[1]):
            mix.means[c, k, i] = mix.means[c, k, i] - handed[i]
        for term in range(coefficients.shape[0]):
            coefficients[term] = coefficients[term] + handed[i] * jumps.shared[i, term]
