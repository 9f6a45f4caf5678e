"""Draws for `fused` kernels. Each is what its namesake in `distributions.draws` gives under a `Stream`."""

import math

from torchbnp.ops.random.cpu import chi_square, following, uniform
from torchbnp.ops.random.reference import CHI_SQUARE_COUNTERS, FEW_EVENTS, POISSON_TRIES
from torchbnp.ops.runtime.jit import Array, Key, inline, leaf


@inline
def accepts(key: Key, counter: int, log_ratio: float) -> bool:
    """A ratio that is not a number is refused."""
    return math.log(uniform(key, counter)) < log_ratio


@leaf
def log_gamma(key: Key, index: int, shape: float) -> float:
    """Takes two keys."""
    square = chi_square(key, index * CHI_SQUARE_COUNTERS, 2.0 * shape + 2.0)
    return math.log(square / 2.0) + math.log(uniform(following(key, 1), index)) / shape


@leaf
def pick(log_masses: Array, count: int, chance: float) -> int:
    """Among a few candidates, of which any that is not a number has no mass."""
    largest = -math.inf
    for index in range(count):
        largest = log_masses[index] if log_masses[index] > largest else largest
    total = 0.0
    for index in range(count):
        total += math.exp(log_masses[index] - largest) if log_masses[index] > -math.inf else 0.0
    reached = 0.0
    for index in range(count - 1):
        reached += math.exp(log_masses[index] - largest) if log_masses[index] > -math.inf else 0.0
        if reached >= chance * total:
            return index
    return count - 1


@leaf
def pick_occupied(counts: Array, chance: float) -> int:
    """The last, if none is."""
    occupied = 0.0
    for k in range(counts.shape[0]):
        occupied += min(counts[k], 1.0)
    reached = 0.0
    for k in range(counts.shape[0]):
        reached += min(counts[k], 1.0)
        if reached > 0.0 and reached >= chance * occupied:
            return k
    return counts.shape[0] - 1


@inline
def in_window(key: Key, index: int, entries: int, current: float, spacing: float, size: int, candidate: int) -> float:
    """A candidate of `distributions.windows.window`, for one of so many entries."""
    steps = float(candidate) - math.floor(float(size) * uniform(key, index))
    return current + spacing * (0.5 + uniform(key, entries + index)) * steps


@leaf
def poisson(key: Key, index: int, mean: float) -> float:
    start = index * 2 * POISSON_TRIES
    if mean < FEW_EVENTS:
        number = 0.0
        mass = math.exp(-mean)
        left = uniform(key, start) - mass
        while left > 0.0 and number < 6.0 * FEW_EVENTS:
            number += 1.0
            mass *= mean / number
            left -= mass
        return number
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = 0.02483 * b - 0.059
    for attempt in range(POISSON_TRIES):
        centred = uniform(key, start + attempt) - 0.5
        margin = 0.5 - abs(centred)
        drawn = float(math.floor((2.0 * a / margin + b) * centred + mean + 0.43))
        if drawn >= 0.0:
            log_hat = math.log((1.1239 + 1.1328 / (b - 3.4)) / (a / margin**2 + b))
            log_mass = drawn * math.log(mean) - mean - math.lgamma(drawn + 1.0)
            if accepts(key, start + POISSON_TRIES + attempt, log_mass - log_hat):
                return drawn
    return float(math.floor(mean))
