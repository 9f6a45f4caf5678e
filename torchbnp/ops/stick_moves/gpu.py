"""The sticks' moves: a thread for each chain's two hyperparameters, and then one for each stick."""

import math

from torch import Tensor

from torchbnp.ops.arithmetic.gpu import log_share
from torchbnp.ops.gpu_sticks import (
    copy_of,
    count_passed,
    hazard_of,
    new_tallies,
    note,
    prior_term,
    rates_of,
    refresh_log_weights,
    scale_stick,
    stick_log_prior,
)
from torchbnp.ops.paths.gpu import size_of
from torchbnp.ops.random.fused import accepts
from torchbnp.ops.random.gpu import normal, uniform
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import Array, Index, Record
from torchbnp.ops.runtime.jit import Key
from torchbnp.ops.stick_moves.reference import MOVES, StickPrior, StickUpdate
from torchbnp.ops.sticks import Sticks


def update_sticks(key: Tensor, state: Sticks, counts: Tensor, prior: StickPrior) -> StickUpdate:
    sticks, tallies = copy_of(state), new_tallies(counts, len(MOVES), state.shared.shape[1])
    move_sticks(key, sticks, counts, prior, tallies)
    refresh_log_weights(sticks)
    return StickUpdate(sticks, rates_of(tallies))


def move_sticks(key: Tensor, sticks: Sticks, counts: Tensor, prior: StickPrior, tallies: Tensor) -> None:
    """In place, but for the log weights. tallies: (chain, move, stick, 2)."""
    roots, passed = counts.new_empty(len(key)), counts.new_empty(counts.shape)
    launch(_hyperparameters_kernel, key.shape, key, sticks, counts, prior, roots, tallies)
    launch(_latents_kernel, sticks.shared.shape, key, sticks, counts, roots, passed, tallies)


def _first_normal(sticks: Record) -> int:
    """The counters before it are for uniforms."""
    return (3 * sticks.paths.shape[1] + 4) * sticks.paths.shape[2] + 2


def _reached_log_prior(sticks: Record, c: int, reached: int, persistence: float) -> float:
    total = 0.0
    for k in range(reached):
        total += stick_log_prior(sticks, c, k, persistence)
    return total


def _hyperparameters_kernel(
    c: Index, key: Array, sticks: Record, counts: Array, prior: Record, roots: Array, tallies: Array
) -> None:
    """The latents' own threads multiply them by `roots`."""
    periods = sticks.paths.shape[1]
    reached = 0
    for k in range(counts.shape[2]):
        if size_of(counts, c, k) > 0.0:
            reached = min(k + 1, sticks.paths.shape[2])
    first_uniform = _first_normal(sticks) - 2
    first_normal = _first_normal(sticks) + 2 * (periods + 1) * sticks.paths.shape[2]
    old = sticks.persistence[c]
    exponent = _reached_log_prior(sticks, c, reached, old)

    half_size = float(reached * (periods + 1)) / 2.0
    log_factor = 2.4 * normal(key[c], first_normal) / math.sqrt(half_size + prior.shape + 1.0)
    log_ratio = (half_size - prior.shape) * log_factor + exponent * math.expm1(log_factor)
    log_ratio -= prior.scale / sticks.concentration[c] * math.expm1(-log_factor)
    rescaled = accepts(key[c], first_uniform, log_ratio) and prior.shape > 0.0
    factor = math.exp(log_factor) if rescaled else 1.0
    sticks.concentration[c] = factor * sticks.concentration[c]
    roots[c] = math.sqrt(factor)
    note(tallies[c, 0, 0], float(rescaled), 1.0)

    steps = float(reached * (periods - 1))
    free = 0.5 * math.log((1.0 + old) / (1.0 - old))
    new = math.tanh(free + 2.0 * normal(key[c], first_normal + 1) / math.sqrt(steps + 4.0))
    log_ratio = factor * (_reached_log_prior(sticks, c, reached, new) - exponent)
    log_ratio += (1.0 - steps / 2.0) * math.log((1.0 - new**2) / (1.0 - old**2))
    walked = accepts(key[c], first_uniform + 1, log_ratio) and new > prior.lowest and new < prior.highest
    sticks.persistence[c] = new if walked else old
    note(tallies[c, 1, 0], float(walked), 1.0)


def _latents_kernel(
    c: Index, k: Index, key: Array, sticks: Record, counts: Array, roots: Array, passed: Array, tallies: Array
) -> None:
    scale_stick(sticks, c, k, roots[c])
    reach = count_passed(counts, c, k, passed)
    if reach > 0.0:
        _draw_signs(key[c], sticks, c, k)
        note(tallies[c, 2, k], _walk_sites(key[c], sticks, c, k, counts, passed), 1.0)
        note(tallies[c, 3, k], _trade_shared(key[c], sticks, c, k), 1.0)
    blended = _blend_with_prior(key[c], sticks, c, k, counts, passed, reach)
    if reach > 0.0:
        note(tallies[c, 4, k], blended, 1.0)


def _log_likelihood(shared: float, path: float, concentration: float, taken: float, passed: float) -> float:
    hazard = hazard_of(shared, path, concentration)
    return (taken * log_share(hazard) if taken > 0.0 else 0.0) - passed * hazard


def _draw_signs(key: Key, sticks: Record, c: int, k: int) -> None:
    persistence = sticks.persistence[c]
    for t in range(1, sticks.paths.shape[1]):
        earlier = sticks.paths[c, t - 1, k]
        coupling = persistence * abs(sticks.paths[c, t, k] * earlier) / (1.0 - persistence**2)
        agrees = uniform(key, t * sticks.paths.shape[2] + k) < 1.0 / (1.0 + math.exp(-2.0 * coupling))
        sticks.paths[c, t, k] = math.copysign(sticks.paths[c, t, k], earlier if agrees else -earlier)


def _walk_sites(key: Key, sticks: Record, c: int, k: int, counts: Array, passed: Array) -> float:
    """Returns the share that moved."""
    periods = sticks.paths.shape[1]
    sites = periods * sticks.paths.shape[2]
    shared = sticks.shared[c, k]
    concentration = sticks.concentration[c]
    persistence = sticks.persistence[c]
    variance = 1.0 - persistence**2
    moves = 0.0
    for parity in range(2):
        for t in range(parity, periods, 2):
            site = t * sticks.paths.shape[2] + k
            earlier = sticks.paths[c, t - 1, k] if t > 0 else 0.0
            later = sticks.paths[c, t + 1, k] if t < periods - 1 else 0.0
            precision = 1.0 + (float(t > 0) + float(t < periods - 1)) * persistence**2 / variance
            information = precision + (2.0 * passed[c, t, k] + counts[c, t, k]) / concentration
            step = (1.5 + 3.0 * uniform(key, sites + site)) / math.sqrt(information)
            old = sticks.paths[c, t, k]
            new = old + step * normal(key, _first_normal(sticks) + site)
            gain = _log_likelihood(shared, new, concentration, counts[c, t, k], passed[c, t, k])
            gain -= _log_likelihood(shared, old, concentration, counts[c, t, k], passed[c, t, k])
            pull = persistence * (earlier + later) / variance - 0.5 * precision * (new + old)
            if accepts(key, 2 * sites + site, gain + (new - old) * pull):
                sticks.paths[c, t, k] = new
                moves += 1.0
    return moves / float(periods)


def _along_ridge(path: float, old: float, new: float) -> float:
    """Not a number off the ridge's end, which rejects."""
    return math.copysign(math.sqrt(path**2 + old**2 - new**2), path)


def _trade_shared(key: Key, sticks: Record, c: int, k: int) -> float:
    periods = sticks.paths.shape[1]
    width = sticks.paths.shape[2]
    old = sticks.shared[c, k]
    step = 0.03 * 30.0 ** uniform(key, 3 * periods * width + k)
    new = old + step * normal(key, _first_normal(sticks) + 2 * periods * width + k)
    log_ratio = -0.5 * new**2 - stick_log_prior(sticks, c, k, sticks.persistence[c])
    earlier = 0.0
    for t in range(periods):
        moved = _along_ridge(sticks.paths[c, t, k], old, new)
        log_ratio += prior_term(t, earlier, moved, sticks.persistence[c]) + math.log(sticks.paths[c, t, k] / moved)
        earlier = moved
    if not accepts(key, (3 * periods + 1) * width + k, log_ratio):
        return 0.0
    sticks.shared[c, k] = new
    for t in range(periods):
        sticks.paths[c, t, k] = _along_ridge(sticks.paths[c, t, k], old, new)
    return 1.0


def _blend_with_prior(key: Key, sticks: Record, c: int, k: int, counts: Array, passed: Array, reach: float) -> float:
    """Stick k's `passed` is overwritten with the proposal."""
    periods = sticks.paths.shape[1]
    width = sticks.paths.shape[2]
    concentration = sticks.concentration[c]
    persistence = sticks.persistence[c]
    blend = min(0.5 * 8.0 ** uniform(key, (3 * periods + 2) * width + k) * math.sqrt(concentration / reach), 1.0)
    keep = math.sqrt(1.0 - blend**2)
    old = sticks.shared[c, k]
    new = keep * old + blend * normal(key, _first_normal(sticks) + (2 * periods + 1) * width + k)
    fresh = 0.0
    gain = 0.0
    for t in range(periods):
        noise = normal(key, _first_normal(sticks) + (periods + t) * width + k)
        fresh = noise if t == 0 else persistence * fresh + math.sqrt(1.0 - persistence**2) * noise
        moved = keep * sticks.paths[c, t, k] + blend * fresh
        gain += _log_likelihood(new, moved, concentration, counts[c, t, k], passed[c, t, k])
        gain -= _log_likelihood(old, sticks.paths[c, t, k], concentration, counts[c, t, k], passed[c, t, k])
        passed[c, t, k] = moved
    if not accepts(key, (3 * periods + 3) * width + k, gain):
        return 0.0
    sticks.shared[c, k] = new
    for t in range(periods):
        sticks.paths[c, t, k] = passed[c, t, k]
    return 1.0
