"""`Moves.update_mixture`, for the fused kernel."""

import math

from torchbnp.ops.primitives.arithmetic.fused import log_sigmoid, sum_of
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.primitives.lanes.fused import put, sum_by_label, total_of
from torchbnp.ops.primitives.random.cpu import following, normal, uniform
from torchbnp.ops.primitives.random.fused import log_gamma, pick
from torchbnp.ops.runtime.jit import Array, Key, Record, leaf
from torchbnp.regression.fused_layout import ATOM, COMPONENTS, COUNT, END, FIRST, SCALE, SHARE, SPARE, TOTAL


@leaf
def update_mixture(key: Key, data: Record, work: Record, c: int, term: int, own: int) -> Key:
    """own: its number among the mixtures."""
    first = int(data.terms[term, FIRST])
    size = int(data.terms[term, END]) - first
    scale = work.hyper[c, SCALE, term]
    share = work.hyper[c, SHARE, term]
    between = math.sqrt(1.0 - share)
    atoms = work.atoms[c, own]
    all_effects = work.effects[c]
    all_own_atoms = work.vectors[c, ATOM]
    effects = all_effects[first:]
    labels = all_own_atoms[first:]  # until they give way to their atoms
    spare = work.vectors[c, SPARE]
    counts = work.by_component[c, COUNT]
    totals = work.by_component[c, TOTAL]

    log_masses = work.partial[c, lane()]
    for j in range(lane(), size, lanes()):
        for k in range(COMPONENTS):
            log_masses[k] = work.log_weights[c, own, k] - 0.5 * (effects[j] / scale - between * atoms[k]) ** 2 / share
        labels[j] = float(pick(log_masses, COMPONENTS, uniform(key, j)))
        spare[j] = 1.0
    sum_by_label(spare, labels, size, work.partial[c], counts)
    sum_by_label(effects, labels, size, work.partial[c], totals)
    if lane() == 0:
        _draw_log_weights(following(key, 1), counts, work.log_weights[c, own])
    for k in range(lane(), COMPONENTS, lanes()):
        precision = 1.0 + counts[k] * (1.0 - share) / share
        mean = totals[k] / scale * between / share / precision
        atoms[k] = mean + normal(following(key, 5), k) / math.sqrt(precision)
    barrier()

    reach = scale * between
    intercept_variance = data.sds[0] ** 2
    shift_precision = float(COMPONENTS) + reach**2 / intercept_variance
    pull = reach * all_effects[0] / intercept_variance - total_of(atoms, COMPONENTS)
    shift = pull / shift_precision + normal(following(key, 6), 0) / math.sqrt(shift_precision)
    put(all_effects, 0, all_effects[0] - reach * shift)
    for k in range(lane(), COMPONENTS, lanes()):
        atoms[k] = atoms[k] + shift
    barrier()
    for j in range(lane(), size, lanes()):
        effects[j] = effects[j] + reach * shift
        labels[j] = atoms[int(labels[j])]
    barrier()
    return following(key, 7)


@leaf
def _draw_log_weights(key: Key, counts: Array, log_weights: Array) -> None:
    """By one lane. Takes four keys."""
    log_left = 0.0
    for k in range(COMPONENTS - 1):
        odds = log_gamma(key, k, 1.0 + counts[k]) - log_gamma(following(key, 2), k, 1.0 + sum_of(counts, k + 1))
        log_weights[k] = log_left + log_sigmoid(odds)
        log_left += log_sigmoid(-odds)
    log_weights[COMPONENTS - 1] = log_left
