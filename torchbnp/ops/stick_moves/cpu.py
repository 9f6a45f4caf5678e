"""Fused stick updates. The reference explains each move."""

import math

import numpy as np
from torch import Tensor

from torchbnp.ops.arithmetic.double import log_shares, logs
from torchbnp.ops.random.cpu import normals, uniforms
from torchbnp.ops.runtime.cpu_launch import copy, empty, launch
from torchbnp.ops.runtime.jit import Array, inline, kernel, serial, vectorise
from torchbnp.ops.stick_moves.reference import MOVES, StickPrior, StickUpdate
from torchbnp.ops.sticks import Sticks


def update_sticks(key: Tensor, state: Sticks, counts: Tensor, prior: StickPrior) -> StickUpdate:
    latents = [copy(tensor) for tensor in (state.shared, state.paths, state.concentration, state.persistence)]
    log_weights, acceptance = empty(*counts.shape), empty(len(key), len(MOVES))
    launch(sticks_kernel, key, counts, np.array(prior, float), *latents, log_weights, acceptance)
    return StickUpdate(Sticks(*latents, log_weights), acceptance)  # type: ignore[call-arg]


@kernel
def sticks_kernel(
    key: Array, counts: Array, prior: Array, shared: Array, paths: Array, concentration: Array, persistence: Array,
    log_weights: Array, acceptance: Array,
) -> None:  # fmt: skip
    chains, periods, sticks = paths.shape
    sites = periods * sticks
    for c in range(chains):
        level, path, taken = shared[c], paths[c], counts[c]
        uniform = uniforms(key[c], 3 * sites + 4 * sticks + 2)
        noise = normals(key[c], len(uniform), 2 * sites + 2 * sticks + 2)
        site_uniform, stick_uniform = uniform[: 3 * sites].reshape((3, periods, sticks)), uniform[3 * sites :]
        site_noise, stick_noise = noise[: 2 * sites].reshape((2, periods, sticks)), noise[2 * sites :]
        passed, reach, reached = count_passes(taken)

        factor = _rescale_concentration(
            level, path, reached, concentration[c], persistence[c], prior, noise[-2], uniform[-2]
        )
        walked = _walk_persistence(level, path, reached, persistence[c], prior, noise[-1], uniform[-1])
        acceptance[c, 0], acceptance[c, 1] = factor != 1.0, walked != persistence[c]
        concentration[c], persistence[c] = concentration[c] * factor, walked

        _draw_signs(path, reached, walked, site_uniform[0])
        likelihood = _log_likelihood(level, path, concentration[c], taken, passed)
        acceptance[c, 2] = _walk_sites(
            level, path, reached, concentration[c], walked, taken, passed, likelihood, site_noise[0], site_uniform
        )
        acceptance[c, 3] = _trade_shared(level, path, reached, walked, stick_noise, stick_uniform)
        acceptance[c, 4] = _blend_with_prior(
            level, path, reach, concentration[c], walked, taken, passed, likelihood,
            stick_noise[sticks:], site_noise[1], stick_uniform[2 * sticks :],
        )  # fmt: skip
        for move in range(2, 5):
            acceptance[c, move] /= max(reached, 1)
        _break_sticks(_hazards(level, path, concentration[c]), log_weights[c])


@serial
def count_passes(counts: Array) -> tuple[Array, Array, int]:
    """The rows that pass each stick by period, those that reach it in all, and how many sticks any row reaches."""
    periods, sticks = len(counts), counts.shape[1] - 1
    passed, reach = np.empty((periods, sticks)), np.zeros(sticks)
    for t in range(periods):
        later = 0.0
        for k in range(sticks - 1, -1, -1):
            later += counts[t, k + 1]
            passed[t, k] = later
            reach[k] += later + counts[t, k]
    return passed, reach, int(np.count_nonzero(reach))


@serial
def _break_sticks(hazards: Array, log_weights: Array) -> None:
    periods, sticks = hazards.shape
    shares = log_shares(hazards)
    for t in range(periods):
        left = 0.0
        for k in range(sticks):
            log_weights[t, k] = left + shares[t, k]
            left -= hazards[t, k]
        log_weights[t, sticks] = left


@inline
def latent_log_prior(shared: float, paths: Array, k: int, persistence: float) -> float:
    innovations = 0.0
    for t in range(1, len(paths)):
        innovations += (paths[t, k] - persistence * paths[t - 1, k]) ** 2
    return -0.5 * (shared * shared + paths[0, k] ** 2 + innovations / (1.0 - persistence * persistence))


@serial
def _hazards(shared: Array, paths: Array, concentration: float) -> Array:
    hazards = np.empty(paths.shape)
    for t in range(len(paths)):
        for k in range(len(shared)):
            hazards[t, k] = (shared[k] ** 2 + paths[t, k] ** 2) * (0.5 / concentration)
    return hazards


@serial
def _log_likelihood(shared: Array, paths: Array, concentration: float, counts: Array, passed: Array) -> Array:
    hazards = _hazards(shared, paths, concentration)
    result = log_shares(hazards)
    for t in range(len(paths)):
        for k in range(len(shared)):
            result[t, k] = (counts[t, k] * result[t, k] if counts[t, k] > 0 else 0.0) - passed[t, k] * hazards[t, k]
    return result


@serial
def _prior_exponent(shared: Array, paths: Array, reached: int, persistence: float) -> float:
    total = 0.0
    for k in range(reached):
        total += latent_log_prior(shared[k], paths, k, persistence)
    return total


@serial
def _rescale_concentration(
    shared: Array, paths: Array, reached: int, concentration: float, persistence: float, prior: Array,
    noise: float, uniform: float,
) -> float:  # fmt: skip
    shape, scale = prior[0], prior[1]
    half_size = reached * (len(paths) + 1) / 2
    log_factor = 2.4 * noise / math.sqrt(half_size + shape + 1)
    log_ratio = (half_size - shape) * log_factor - scale / concentration * math.expm1(-log_factor)
    log_ratio += _prior_exponent(shared, paths, reached, persistence) * math.expm1(log_factor)
    if not (shape > 0 and math.log(uniform) < log_ratio):
        return 1.0
    root = math.exp(log_factor / 2)
    for k in range(len(shared)):
        shared[k] *= root
        for t in range(len(paths)):
            paths[t, k] *= root
    return root * root


@serial
def _walk_persistence(
    shared: Array, paths: Array, reached: int, old: float, prior: Array, noise: float, uniform: float
) -> float:
    steps = reached * (len(paths) - 1)
    new = math.tanh(math.atanh(old) + 2 * noise / math.sqrt(steps + 4))
    log_ratio = _prior_exponent(shared, paths, reached, new) - _prior_exponent(shared, paths, reached, old)
    log_ratio += (1 - steps / 2) * math.log((1 - new * new) / (1 - old * old))
    return new if math.log(uniform) < log_ratio and prior[2] < new < prior[3] else old


@serial
def _draw_signs(paths: Array, reached: int, persistence: float, uniform: Array) -> None:
    vectorise()
    odds = np.empty(paths.shape)
    for t in range(len(paths)):
        for k in range(paths.shape[1]):
            odds[t, k] = uniform[t, k] / (1.0 - uniform[t, k])
    log_odds = logs(odds)
    coupling = 2.0 * persistence / (1.0 - persistence * persistence)
    for t in range(1, len(paths)):
        for k in range(reached):
            before = paths[t - 1, k]
            agrees = log_odds[t, k] < coupling * abs(paths[t, k] * before)
            paths[t, k] = math.copysign(paths[t, k], before if agrees else -before)


@serial
def _walk_sites(
    shared: Array, paths: Array, reached: int, concentration: float, persistence: float, counts: Array, passed: Array,
    likelihood: Array, noise: Array, uniform: Array,
) -> float:  # fmt: skip
    vectorise()
    periods = len(paths)
    variance = 1.0 - persistence * persistence
    precision, moved = np.empty(periods), np.empty(paths.shape)
    for t in range(periods):
        precision[t] = 1.0 + (int(t > 0) + int(t < periods - 1)) * persistence * persistence / variance
        for k in range(len(shared)):
            information = precision[t] + (2.0 * passed[t, k] + counts[t, k]) / concentration
            moved[t, k] = paths[t, k] + (1.5 + 3.0 * uniform[1, t, k]) * noise[t, k] / math.sqrt(information)
    proposed, threshold = _log_likelihood(shared, moved, concentration, counts, passed), logs(uniform[2])
    accepted = 0
    for parity in range(2):
        for t in range(parity, periods, 2):
            for k in range(reached):
                neighbours = (paths[t - 1, k] if t > 0 else 0.0) + (paths[t + 1, k] if t < periods - 1 else 0.0)
                pull = persistence * neighbours / variance - 0.5 * precision[t] * (moved[t, k] + paths[t, k])
                accept = threshold[t, k] < proposed[t, k] - likelihood[t, k] + (moved[t, k] - paths[t, k]) * pull
                paths[t, k] = moved[t, k] if accept else paths[t, k]
                likelihood[t, k] = proposed[t, k] if accept else likelihood[t, k]
                accepted += accept
    return accepted / periods


@serial
def _trade_shared(shared: Array, paths: Array, reached: int, persistence: float, noise: Array, uniform: Array) -> int:
    periods, sticks = paths.shape
    proposal = np.empty((periods, 1))
    accepted = 0
    for k in range(reached):
        moved = shared[k] + 0.03 * math.exp(math.log(30.0) * uniform[k]) * noise[k]
        nearest = np.inf
        for t in range(periods):
            nearest = min(nearest, paths[t, k] ** 2)
        if nearest + shared[k] ** 2 <= moved * moved:
            continue
        log_jacobian, jacobian = 0.0, 1.0
        for t in range(periods):
            proposal[t, 0] = math.copysign(math.sqrt(paths[t, k] ** 2 + shared[k] ** 2 - moved * moved), paths[t, k])
            jacobian *= paths[t, k] / proposal[t, 0]
            if t % 16 == 15 or t == periods - 1:  # few logarithms, and no overflow
                log_jacobian, jacobian = log_jacobian + math.log(jacobian), 1.0
        log_ratio = latent_log_prior(moved, proposal, 0, persistence) - latent_log_prior(
            shared[k], paths, k, persistence
        )
        if math.log(uniform[sticks + k]) < log_ratio + log_jacobian:
            accepted += 1
            shared[k] = moved
            for t in range(periods):
                paths[t, k] = proposal[t, 0]
    return accepted


@serial
def _blend_with_prior(
    shared: Array, paths: Array, reach: Array, concentration: float, persistence: float, counts: Array, passed: Array,
    likelihood: Array, noise: Array, path_noise: Array, uniform: Array,
) -> int:  # fmt: skip
    periods, sticks = paths.shape
    moved, proposal = np.empty(sticks), np.empty(paths.shape)
    spread = math.sqrt(1.0 - persistence * persistence)
    for k in range(sticks):
        blend = min(1.0, 0.5 * math.exp(math.log(8.0) * uniform[k]) * math.sqrt(concentration / reach[k]))
        keep = math.sqrt(1.0 - blend * blend)
        moved[k] = keep * shared[k] + blend * noise[k]
        fresh = 0.0
        for t in range(periods):
            fresh = persistence * fresh + (spread if t > 0 else 1.0) * path_noise[t, k]
            proposal[t, k] = keep * paths[t, k] + blend * fresh
    proposed = _log_likelihood(moved, proposal, concentration, counts, passed)
    accepted = 0
    for k in range(sticks):
        gain = 0.0
        for t in range(periods):
            gain += proposed[t, k] - likelihood[t, k]
        if math.log(uniform[sticks + k]) < gain:
            accepted += reach[k] > 0
            shared[k] = moved[k]
            for t in range(periods):
                paths[t, k] = proposal[t, k]
    return accepted
