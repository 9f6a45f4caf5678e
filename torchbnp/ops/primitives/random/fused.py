"""Draws for `fused` kernels. Each is what its namesake in `distributions.draws` gives under a `Stream`."""

import math

from torchbnp.ops.primitives.arithmetic.cpu import row_log
from torchbnp.ops.primitives.lanes.cpu import lane, lanes
from torchbnp.ops.primitives.random.cpu import area, following, normal, normal_at, uniform
from torchbnp.ops.primitives.random.reference import CHI_SQUARE_COUNTERS, FEW_EVENTS, POISSON_TRIES, TRIES
from torchbnp.ops.runtime.jit import Array, Key, inline, leaf, vectorise


@inline
def accepts(key: Key, counter: int, log_ratio: float) -> bool:
    """A ratio that is not a number is refused."""
    return math.log(uniform(key, counter)) < log_ratio


@leaf
def fill_normals(key: Key, start: int, line: Array) -> None:
    """Each lane fills its own entries. The second loop has no 64-bit integers to halve its vectors."""
    vectorise()
    for index in range(lane(), line.shape[0], lanes()):
        line[index] = area(key, start + index)
    for index in range(lane(), line.shape[0], lanes()):
        line[index] = normal_at(line[index])


@leaf
def chi_square(key: Key, start: int, df: float) -> float:
    """By Marsaglia and Tsang's rejection method, from the CHI_SQUARE_COUNTERS that begin at `start`."""
    shape = df / 2.0
    offset = (shape + 1.0 if shape < 1.0 else shape) - 1.0 / 3.0
    gamma = offset
    for attempt in range(TRIES):
        noise = normal(key, start + attempt)
        cube = _cube(noise, offset)
        chance = uniform(key, start + TRIES + attempt)
        is_squeezed = chance < 1.0 - 0.0331 * (noise**2) ** 2  # implies the full test, and spares its logarithms
        if cube > 0.0 and (is_squeezed or _passes(chance, noise, cube, offset)):
            gamma = offset * cube
            break
    if shape < 1.0:
        gamma *= uniform(key, start + 2 * TRIES) ** (1.0 / shape)
    return 2.0 * gamma


@leaf
def fill_chi_squares(key: Key, start: int, spare: Array, line: Array) -> None:
    """Replace degrees of freedom by their `chi_square`, each lane its own. spare: of `Real`, and at least as long.

    The first attempts, nearly all of which succeed, are made in loops that vectorise.
    """
    vectorise()
    length = line.shape[0]
    for index in range(lane(), length, lanes()):
        spare[index] = area(key, start + index * CHI_SQUARE_COUNTERS)
    for index in range(lane(), length, lanes()):
        spare[index] = normal_at(spare[index])
    for index in range(lane(), length, lanes()):
        chance = uniform(key, start + index * CHI_SQUARE_COUNTERS + TRIES)
        line[index] = _first_attempt(chance, float(spare[index]), line[index])
    for index in range(lane(), length, lanes()):
        if line[index] < 0.0:
            line[index] = chi_square(key, start + index * CHI_SQUARE_COUNTERS, -line[index])


@inline
def _first_attempt(chance: float, noise: float, df: float) -> float:
    """The draw if it is accepted, and otherwise −df."""
    offset = df / 2.0 - 1.0 / 3.0
    cube = _cube(noise, offset)
    square = 2.0 * offset * cube if _passes(chance, noise, cube, offset) else -df
    return square if df >= 2.0 else -df


@inline
def _cube(noise: float, offset: float) -> float:
    root = 1.0 + noise / math.sqrt(9.0 * offset)
    return root * root * root


@inline
def _passes(chance: float, noise: float, cube: float, offset: float) -> bool:
    return row_log(chance) < noise**2 / 2.0 + offset * (1.0 - cube + row_log(cube))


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
