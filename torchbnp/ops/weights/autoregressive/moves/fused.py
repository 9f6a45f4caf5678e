"""The moves of autoregressive sticks, which the lanes share. The reference explains each move.

Periods are the outer loop and sticks the inner one, so that the CPU vectorises it. Throughout, `shared` is one chain's
ζ, `paths` its η, and `reached` the number of sticks that any row reaches.
"""

import math
from typing import Any

from torch import Tensor

from torchbnp.ops.primitives.arithmetic.cpu import log_share, row_exp, row_log
from torchbnp.ops.primitives.arithmetic.fused import one_if
from torchbnp.ops.primitives.lanes.cpu import lane, lane_sum, lanes
from torchbnp.ops.primitives.lanes.fused import add_to, put
from torchbnp.ops.primitives.random.cpu import normal, uniform
from torchbnp.ops.primitives.random.fused import accepts, fill_normals
from torchbnp.ops.runtime.jit import Array, Index, Key, Record, inline, kernel, leaf, vectorise
from torchbnp.ops.runtime.shares import Share, copy_of, in_shares
from torchbnp.ops.weights.autoregressive.fused_sticks import (
    break_sticks,
    count_passed,
    hazard_of,
    latent_log_prior,
    scale_stick,
)
from torchbnp.ops.weights.autoregressive.moves.reference import MOVES, StickPrior, StickUpdate
from torchbnp.ops.weights.autoregressive.sticks import Sticks

CONCENTRATION, PERSISTENCE, SITE, TRADE, BLEND = range(len(MOVES))
PASSED, LIKELIHOOD, PROPOSAL, PROPOSED_LIKELIHOOD, THRESHOLD = range(5)  # scratch tables, (period, stick)
REACH, NEW_SHARED, BOLDNESS, FRESH = range(4)  # scratch lines, (stick,)

# The reference's layout of the random numbers. A line has one for each stick, and a table a line for each period.
SIGN_TABLE, STEP_TABLE, THRESHOLD_TABLE, OTHER_UNIFORMS = range(4)
TRADE_STEP, TRADE_THRESHOLD, BLEND_STEP, BLEND_THRESHOLD, CHAIN_UNIFORMS = range(5)
SITE_NOISE, PATH_NOISE, OTHER_NORMALS = range(3)
TRADE_NOISE, BLEND_NOISE, CHAIN_NORMALS = range(3)


def update_sticks(key: Tensor, state: Sticks, counts: Tensor, prior: StickPrior) -> StickUpdate:
    sticks = Sticks(*map(copy_of, state))
    acceptance = counts.new_zeros(len(key), len(MOVES))
    in_shares(move_sticks, key, counts, prior, sticks, acceptance)
    return StickUpdate(sticks, acceptance)


def move_sticks(share: Share, key: Any, counts: Any, prior: StickPrior, sticks: Sticks, acceptance: Any) -> None:
    """In place. The rates are added to `acceptance`."""
    work = share.once(_work, *sticks.paths.shape[1:])
    share.launch(sticks_kernel, key, counts, StickPrior(*map(float, prior)), *work, *sticks, acceptance)


def _work(share: Share, periods: int, sticks: int) -> tuple[Any, Any]:
    return share.scratch(5, periods, sticks), share.scratch(4, sticks)


@kernel
def sticks_kernel(
    first: Index, count: int, key: Array, counts: Array, prior: Record, all_tables: Array, all_lines: Array,
    shared: Array, paths: Array, concentration: Array, persistence: Array, log_weights: Array, acceptance: Array,
) -> None:  # fmt: skip
    for c in range(first, first + count):
        tables = all_tables[c % len(all_tables)]
        lines = all_lines[c % len(all_lines)]
        reached = count_passed(counts[c], tables[PASSED])
        tried = float(max(reached, 1))

        factor = _rescale_concentration(key[c], shared[c], paths[c], reached, concentration[c], persistence[c], prior)
        put(concentration, c, factor * concentration[c])
        add_to(acceptance[c], CONCENTRATION, one_if(factor != 1.0))

        walked = _walk_persistence(key[c], shared[c], paths[c], reached, persistence[c], prior)
        add_to(acceptance[c], PERSISTENCE, one_if(walked != persistence[c]))
        put(persistence, c, walked)

        _draw_signs(key[c], paths[c], reached, walked, tables[THRESHOLD])
        moved = _walk_sites(key[c], shared[c], paths[c], reached, concentration[c], walked, counts[c], tables)
        add_to(acceptance[c], SITE, moved / tried)

        moved = _trade_shared(key[c], shared[c], paths[c], reached, walked, tables[PROPOSAL])
        add_to(acceptance[c], TRADE, moved / tried)

        _propose_blend(key[c], shared[c], paths[c], concentration[c], walked, counts[c], tables, lines)
        moved = _accept_blend(key[c], shared[c], paths[c], reached, concentration[c], counts[c], tables, lines)
        add_to(acceptance[c], BLEND, moved / tried)

        break_sticks(shared[c], paths[c], concentration[c], log_weights[c])


@inline
def _uniform_at(paths: Array, table: int, line: int, k: int) -> int:
    return (table * paths.shape[0] + line) * paths.shape[1] + k


@inline
def _normal_at(paths: Array, table: int, line: int, k: int) -> int:
    """The normals' counters follow those of the uniforms."""
    return _uniform_at(paths, OTHER_UNIFORMS, CHAIN_UNIFORMS, 2) + _uniform_at(paths, table, line, k)


@leaf
def _prior_exponent(shared: Array, paths: Array, reached: int, persistence: float) -> float:
    total = 0.0
    for k in range(lane(), reached, lanes()):
        total += latent_log_prior(shared[k], paths, k, persistence)
    return lane_sum(total)


@leaf
def _set_likelihood(
    shared: Array, paths: Array, reached: int, concentration: float, counts: Array, passed: Array, result: Array
) -> None:
    """taken × log(1 − exp(−e)) − passed × e, for each period and stick."""
    vectorise()
    for t in range(paths.shape[0]):
        for k in range(lane(), reached, lanes()):
            hazard = hazard_of(shared[k], paths[t, k], concentration)
            taking = counts[t, k] * log_share(hazard)
            result[t, k] = (taking if counts[t, k] > 0.0 else 0.0) - passed[t, k] * hazard


@leaf
def _rescale_concentration(
    key: Key, shared: Array, paths: Array, reached: int, concentration: float, persistence: float, prior: Record
) -> float:
    """Returns the factor g, by whose root the latents have been multiplied.

    Its log ratio is (latents / 2 − shape) log g + (g − 1) × prior exponent − (1 / g − 1) scale / concentration.
    """
    half_size = float(reached * (paths.shape[0] + 1)) / 2.0
    noise = normal(key, _normal_at(paths, OTHER_NORMALS, CHAIN_NORMALS, 0))
    log_factor = 2.4 * noise / math.sqrt(half_size + prior.shape + 1.0)
    log_ratio = (half_size - prior.shape) * log_factor
    log_ratio += _prior_exponent(shared, paths, reached, persistence) * math.expm1(log_factor)
    log_ratio -= prior.scale / concentration * math.expm1(-log_factor)
    if not (prior.shape > 0.0 and accepts(key, _uniform_at(paths, OTHER_UNIFORMS, CHAIN_UNIFORMS, 0), log_ratio)):
        return 1.0
    root = math.exp(log_factor / 2.0)
    for k in range(lane(), paths.shape[1], lanes()):
        scale_stick(shared, paths, k, root)
    return root * root


@leaf
def _walk_persistence(key: Key, shared: Array, paths: Array, reached: int, old: float, prior: Record) -> float:
    """On artanh φ, whose Jacobian 1 − φ² joins the innovations' normalisers."""
    steps = float(reached * (paths.shape[0] - 1))
    noise = normal(key, _normal_at(paths, OTHER_NORMALS, CHAIN_NORMALS, 1))
    artanh = 0.5 * math.log((1.0 + old) / (1.0 - old))
    new = math.tanh(artanh + 2.0 * noise / math.sqrt(steps + 4.0))
    log_ratio = _prior_exponent(shared, paths, reached, new) - _prior_exponent(shared, paths, reached, old)
    log_ratio += (1.0 - steps / 2.0) * math.log((1.0 - new**2) / (1.0 - old**2))
    is_allowed = new > prior.lowest and new < prior.highest
    return new if is_allowed and accepts(key, _uniform_at(paths, OTHER_UNIFORMS, CHAIN_UNIFORMS, 1), log_ratio) else old


@leaf
def _draw_signs(key: Key, paths: Array, reached: int, persistence: float, log_odds: Array) -> None:
    """η_t has the sign of η_{t−1} with log odds 2φ |η_t η_{t−1}| / (1 − φ²)."""
    vectorise()
    coupling = 2.0 * persistence / (1.0 - persistence**2)
    for t in range(1, paths.shape[0]):
        for k in range(lane(), reached, lanes()):
            chance = uniform(key, _uniform_at(paths, SIGN_TABLE, t, k))
            log_odds[t, k] = row_log(chance / (1.0 - chance))
        for k in range(lane(), reached, lanes()):
            earlier = paths[t - 1, k]
            agrees = log_odds[t, k] < coupling * abs(paths[t, k] * earlier)
            paths[t, k] = math.copysign(paths[t, k], earlier if agrees else -earlier)


@inline
def _site_precision(t: int, periods: int, persistence: float) -> float:
    """Of η_t under the prior, given its neighbours."""
    neighbours = one_if(t > 0) + one_if(t < periods - 1)
    return 1.0 + neighbours * persistence**2 / (1.0 - persistence**2)


@leaf
def _propose_sites(
    key: Key, paths: Array, reached: int, concentration: float, persistence: float, counts: Array, passed: Array,
    proposal: Array, threshold: Array,
) -> None:  # fmt: skip
    vectorise()
    for t in range(paths.shape[0]):
        precision = _site_precision(t, paths.shape[0], persistence)
        fill_normals(key, _normal_at(paths, SITE_NOISE, t, 0), proposal[t])
        for k in range(lane(), reached, lanes()):
            information = precision + (2.0 * passed[t, k] + counts[t, k]) / concentration
            step = (1.5 + 3.0 * uniform(key, _uniform_at(paths, STEP_TABLE, t, k))) / math.sqrt(information)
            proposal[t, k] = paths[t, k] + step * proposal[t, k]
            threshold[t, k] = row_log(uniform(key, _uniform_at(paths, THRESHOLD_TABLE, t, k)))


@leaf
def _walk_sites(
    key: Key, shared: Array, paths: Array, reached: int, concentration: float, persistence: float, counts: Array,
    tables: Array,
) -> float:  # fmt: skip
    """Leaves the LIKELIHOOD of the new paths. Returns the moves for each period."""
    periods = paths.shape[0]
    proposal = tables[PROPOSAL]
    likelihood = tables[LIKELIHOOD]
    proposed = tables[PROPOSED_LIKELIHOOD]
    _propose_sites(key, paths, reached, concentration, persistence, counts, tables[PASSED], proposal, tables[THRESHOLD])
    _set_likelihood(shared, paths, reached, concentration, counts, tables[PASSED], likelihood)
    _set_likelihood(shared, proposal, reached, concentration, counts, tables[PASSED], proposed)
    coupling = persistence / (1.0 - persistence**2)
    moves = 0.0
    for parity in range(2):
        for t in range(parity, periods, 2):
            precision = _site_precision(t, periods, persistence)
            for k in range(lane(), reached, lanes()):
                old = paths[t, k]
                new = proposal[t, k]
                earlier = paths[t - 1, k] if t > 0 else 0.0
                later = paths[t + 1, k] if t < periods - 1 else 0.0
                prior_gain = (new - old) * (coupling * (earlier + later) - 0.5 * precision * (new + old))
                accepted = tables[THRESHOLD, t, k] < proposed[t, k] - likelihood[t, k] + prior_gain
                paths[t, k] = new if accepted else old
                likelihood[t, k] = proposed[t, k] if accepted else likelihood[t, k]
                moves += one_if(accepted)
    return lane_sum(moves) / float(periods)


@leaf
def _trade_shared(key: Key, shared: Array, paths: Array, reached: int, persistence: float, proposal: Array) -> float:
    """Every η'² = η² + ζ² − ζ'², so the Jacobian is Π_t η_t / η'_t. Returns the number of moves."""
    periods = paths.shape[0]
    moves = 0.0
    for k in range(lane(), reached, lanes()):
        step = 0.03 * math.exp(math.log(30.0) * uniform(key, _uniform_at(paths, OTHER_UNIFORMS, TRADE_STEP, k)))
        new = shared[k] + step * normal(key, _normal_at(paths, OTHER_NORMALS, TRADE_NOISE, k))
        nearest = math.inf
        for t in range(periods):
            nearest = min(nearest, paths[t, k] ** 2)
        if nearest + shared[k] ** 2 <= new**2:  # off the ridge's end
            continue
        log_ratio = 0.0
        jacobian = 1.0
        for t in range(periods):
            proposal[t, k] = math.copysign(math.sqrt(paths[t, k] ** 2 + shared[k] ** 2 - new**2), paths[t, k])
            jacobian *= paths[t, k] / proposal[t, k]
            if t % 16 == 15 or t == periods - 1:  # few logarithms, and no overflow
                log_ratio += math.log(jacobian)
                jacobian = 1.0
        log_ratio += latent_log_prior(new, proposal, k, persistence) - latent_log_prior(
            shared[k], paths, k, persistence
        )
        if accepts(key, _uniform_at(paths, OTHER_UNIFORMS, TRADE_THRESHOLD, k), log_ratio):
            _take(new, proposal, k, shared, paths)
            moves += 1.0
    return lane_sum(moves)


@leaf
def _propose_blend(
    key: Key, shared: Array, paths: Array, concentration: float, persistence: float, counts: Array, tables: Array,
    lines: Array,
) -> None:  # fmt: skip
    """√(1 − b²) × the stick + b × a draw from its prior. A stick that no row reaches has b = 1."""
    vectorise()
    sticks = paths.shape[1]
    for k in range(lane(), sticks, lanes()):
        lines[REACH, k] = 0.0
        lines[FRESH, k] = 0.0
    for t in range(paths.shape[0]):
        for k in range(lane(), sticks, lanes()):
            lines[REACH, k] += counts[t, k] + tables[PASSED, t, k]
    for k in range(lane(), sticks, lanes()):
        stretch = row_exp(math.log(8.0) * uniform(key, _uniform_at(paths, OTHER_UNIFORMS, BLEND_STEP, k)))
        boldness = min(0.5 * stretch * math.sqrt(concentration / lines[REACH, k]), 1.0)
        noise = normal(key, _normal_at(paths, OTHER_NORMALS, BLEND_NOISE, k))
        lines[BOLDNESS, k] = boldness
        lines[NEW_SHARED, k] = math.sqrt(1.0 - boldness**2) * shared[k] + boldness * noise
    for t in range(paths.shape[0]):
        spread = math.sqrt(1.0 - persistence**2) if t > 0 else 1.0
        _blend_period(key, paths, t, persistence, spread, lines[BOLDNESS], lines[FRESH], tables[PROPOSAL, t])


@leaf
def _blend_period(
    key: Key, paths: Array, t: int, persistence: float, spread: float, boldness: Array, fresh: Array, proposal: Array
) -> None:
    vectorise()
    fill_normals(key, _normal_at(paths, PATH_NOISE, t, 0), proposal)
    for k in range(lane(), paths.shape[1], lanes()):
        fresh[k] = persistence * fresh[k] + spread * proposal[k]
        proposal[k] = math.sqrt(1.0 - boldness[k] ** 2) * paths[t, k] + boldness[k] * fresh[k]


@leaf
def _accept_blend(
    key: Key, shared: Array, paths: Array, reached: int, concentration: float, counts: Array, tables: Array,
    lines: Array,
) -> float:  # fmt: skip
    """The proposal leaves the prior as it is, so the ratio is the likelihood's. Counts the reached sticks' moves."""
    proposed = tables[PROPOSED_LIKELIHOOD]
    _set_likelihood(lines[NEW_SHARED], tables[PROPOSAL], reached, concentration, counts, tables[PASSED], proposed)
    moves = 0.0
    for k in range(lane(), paths.shape[1], lanes()):
        gain = 0.0
        for t in range(paths.shape[0] if k < reached else 0):
            gain += proposed[t, k] - tables[LIKELIHOOD, t, k]
        if k >= reached or accepts(key, _uniform_at(paths, OTHER_UNIFORMS, BLEND_THRESHOLD, k), gain):
            _take(lines[NEW_SHARED, k], tables[PROPOSAL], k, shared, paths)
            moves += one_if(k < reached)
    return lane_sum(moves)


@inline
def _take(new_shared: float, proposal: Array, k: int, shared: Array, paths: Array) -> None:
    shared[k] = new_shared
    for t in range(paths.shape[0]):
        paths[t, k] = proposal[t, k]
