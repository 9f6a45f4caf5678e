"""`CentredLaw` within a `fused` kernel. A function follows the method of its name, and returns the next key."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.distributions.fused import FAMILY, FIRST, FIXED, SECOND, numbers_of
from torchbnp.distributions.settings import BetaPrior, GammaPrior
from torchbnp.ops.primitives.arithmetic.cpu import rough_exp, row_log
from torchbnp.ops.primitives.arithmetic.fused import log_add, log_sigmoid
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lane_max, lane_sum, lanes
from torchbnp.ops.primitives.lanes.fused import log_total_of, put, reorder, sum_by_label
from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.ops.primitives.random.cpu import following, normal, uniform
from torchbnp.ops.primitives.random.fused import chi_square, in_window, pick
from torchbnp.ops.runtime.constants import constant
from torchbnp.ops.runtime.jit import Array, Key, Record, inline, leaf
from torchbnp.ops.runtime.shares import lane_scratch, scratch
from torchbnp.ops.weights.beta_sticks.fused import draw_shares
from torchbnp.weights import fused as sticks
from torchbnp.weights.base import WeightState
from torchbnp.weights.fused import CONCENTRATION, COUNT, LOG_MASS, LOG_TAKEN, SPARE, break_sticks
from torchbnp.zero_mean.base import ZeroMeanState
from torchbnp.zero_mean.centred import CANDIDATES, CentredLaw
from torchbnp.zero_mean.clustered import ClusteredLaw

LINES = sticks.LINES + 14
(
    MEAN, ANGLE, SINH, COSH, TOTAL, FIRST_SHAPE, SECOND_SHAPE, NEW_MEAN, CENTRE, SPREAD, APART, EXPOSED, NEW_EXPOSED,
    WEIGHT,
) = range(sticks.LINES, LINES)  # fmt: skip
WITHIN, BETWEEN = 4, 5  # of `values`, after the weights' own
SMOOTHNESS, SCALE = 2, 3  # of `priors`, likewise
MASS, SHIFT, TARGET, REACHED = range(4)  # of `rows`
FAINT = 1e-15  # a row's density, against the components' peak, below which it is found exactly


class Centred(NamedTuple):
    """A `ZeroMeanState`, with its prior and its scratch."""

    table: Tensor  # (chain, line, component)
    values: Tensor  # (chain, value)
    priors: Tensor
    labels: Tensor  # (chain, row)
    order: Tensor  # (chain, component)
    rows: Tensor  # (chain, line, row)
    partial: Tensor  # (chain, lane, at least the components and the candidates)


def can_fuse(law: CentredLaw | ClusteredLaw) -> bool:
    concentration = law.weights.parameters["concentration"]
    return isinstance(law.smoothness, BetaPrior) and isinstance(concentration, int | float | GammaPrior)


def packed(law: CentredLaw, mix: ZeroMeanState, key: Tensor, rows: int) -> Centred:
    size, fixed = mix.counts.shape[1], law.weights.parameters["concentration"]
    table, values = mix.counts.new_zeros(len(key), LINES, size), mix.counts.new_zeros(len(key), 6)
    for line, source in {LOG_MASS: mix.weights.log_masses, MEAN: mix.means[..., 0], COUNT: mix.counts}.items():
        table[:, line] = source
    if "angles" in mix.hyper:
        table[:, ANGLE] = mix.hyper["angles"]
    values[:, CONCENTRATION].add_(mix.weights.parameters.get("concentration", fixed))  # type: ignore[arg-type]
    values[:, WITHIN], values[:, BETWEEN] = mix.hyper["within"], mix.hyper["between"]
    values[:, sticks.REJECTIONS].fill_(-math.inf)
    priors = constant(tuple(map(numbers_of, (fixed, 0, law.smoothness, law.scale))), key.device)  # type: ignore[arg-type]
    labels, order = scratch(key, rows, dtype=torch.int32), scratch(key, size, dtype=torch.int64)
    return Centred(
        table, values, priors, labels, order, scratch(key, 4, rows), lane_scratch(key, max(size, CANDIDATES**2))
    )


def unpacked(law: CentredLaw, old: ZeroMeanState, mix: Centred) -> ZeroMeanState:
    table, values = mix.table, mix.values
    parameters = dict.fromkeys(old.weights.parameters, values[:, CONCENTRATION])
    weights = WeightState(parameters, table[:, LOG_MASS], table[:, LOG_MASS, -1])
    hyper = old.hyper | ({"angles": table[:, ANGLE]} if "angles" in old.hyper else {})
    new = replace(old, weights=weights, hyper=hyper, counts=table[:, COUNT])
    return law.rebuilt(new, table[:, MEAN], values[:, WITHIN], values[:, BETWEEN])


@leaf
def log_hyperprior(priors: Array, within: float, between: float) -> float:
    total = log_add(within, between)
    share = priors[SMOOTHNESS, FIRST] * (within - total) + priors[SMOOTHNESS, SECOND] * (between - total)
    return share + total / 2.0 + log_sigmoid(2.0 * math.log(priors[SCALE, FIRST]) - total)


@leaf
def mean_of(table: Array, line: int) -> float:
    total = 0.0
    for k in range(lane(), table.shape[1], lanes()):
        total += math.exp(table[LOG_MASS, k]) * table[line, k]
    return lane_sum(total)


@leaf
def log_densities(mix: Record, c: int, values: Array, lag: int, length: int, result: Array) -> None:
    """Of each value, or with a `lag` of 1 of its pair with the next. A lane gets the entries that are its own."""
    _sum_masses(mix, c, values, lag, length)
    mass = mix.rows[c, MASS]
    shift = mix.rows[c, SHIFT]
    peak = -float(1 + lag) * (mix.values[c, WITHIN] / 2.0 + LOG_ROOT_TWO_PI)
    for i in range(lane(), length, lanes()):
        result[i] = row_log(mass[i]) + shift[i] + peak


@leaf
def draw_labels(key: Key, mix: Record, c: int, values: Array, lag: int, length: int) -> Key:
    _sum_masses(mix, c, values, lag, length)
    table = mix.table[c]
    labels = mix.labels[c]
    shift = mix.rows[c, SHIFT]
    target = mix.rows[c, TARGET]
    reached = mix.rows[c, REACHED]
    later = values[lag:]
    root = math.exp(-mix.values[c, WITHIN] / 2.0)
    for i in range(lane(), length, lanes()):
        target[i] = uniform(key, i) * mix.rows[c, MASS, i]
        reached[i] = 0.0
        labels[i] = 0
    for k in range(table.shape[1] - 1):
        peak, mean, sinh, cosh = _component(table, k, lag)
        left = 0
        for i in range(lane(), length, lanes()):
            reached[i] = reached[i] + rough_exp(_exponent(values[i], later[i], peak, mean, root, sinh, cosh) - shift[i])
            labels[i] = labels[i] + int(reached[i] < target[i])
            left += int(reached[i] < target[i])
        if left == 0:
            break
    count_labels(mix, c, length)
    return following(key, 1)


@leaf
def count_labels(mix: Record, c: int, length: int) -> None:
    ones = mix.rows[c, TARGET]
    for i in range(lane(), length, lanes()):
        ones[i] = 1.0
    sum_by_label(ones, mix.labels[c], length, mix.partial[c], mix.table[c, COUNT])


@leaf
def update(key: Key, mix: Record, c: int, values: Array, length: int) -> Key:
    key = draw_labels(key, mix, c, values, 0, length)
    table = mix.table[c]
    labels = mix.labels[c]
    size = table.shape[1]
    sum_by_label(values, labels, length, mix.partial[c], table[TOTAL])
    squares = 0.0
    for i in range(lane(), length, lanes()):
        squares += (values[i] - table[TOTAL, labels[i]] / table[COUNT, labels[i]]) ** 2
    squares = lane_sum(squares)

    grid = mix.partial[c, 0]
    for candidate in range(lane(), CANDIDATES * CANDIDATES, lanes()):
        within, between = _variances(key, mix.values[c], length, candidate)
        ratio = math.exp(between - within)
        logs = float(length) * within
        fitted = squares
        for k in range(size):
            if table[COUNT, k] > 0.0:
                logs += math.log1p(ratio * table[COUNT, k])
                fitted += table[TOTAL, k] ** 2 / table[COUNT, k] / (1.0 + ratio * table[COUNT, k])
        grid[candidate] = log_hyperprior(mix.priors, within, between) - (logs + fitted * math.exp(-within)) / 2.0
    barrier()
    chosen = pick(grid, CANDIDATES * CANDIDATES, uniform(following(key, 2), 0))
    new_within, new_between = _variances(key, mix.values[c], length, chosen)
    put(mix.values[c], WITHIN, new_within)
    put(mix.values[c], BETWEEN, new_between)

    sharpness = math.exp(-new_within)
    for k in range(lane(), size, lanes()):
        precision = table[COUNT, k] * sharpness + math.exp(-new_between)
        table[MEAN, k] = (table[TOTAL, k] * sharpness + math.sqrt(precision) * normal(following(key, 3), k)) / precision
    key = update_sticks(following(key, 4), mix, c)

    order = mix.order[c]
    reorder(table[MEAN], order, table[SPARE])
    reorder(table[COUNT], order, table[SPARE])
    for k in range(lane(), size, lanes()):
        table[SPARE, int(order[k])] = float(k)
    barrier()
    for i in range(lane(), length, lanes()):
        labels[i] = int(table[SPARE, labels[i]])
    barrier()
    return key


@leaf
def slide(key: Key, mix: Record, c: int, moves_all: bool, precision: float, shift: float) -> float:
    """All the means, or the occupied ones. Takes one key, and returns the amount."""
    table = mix.table[c]
    moving = 0.0
    total = 0.0
    for k in range(lane(), table.shape[1], lanes()):
        if moves_all or table[COUNT, k] > 0.0:
            moving += 1.0
            total += table[MEAN, k]
    own = math.exp(-mix.values[c, BETWEEN])
    whole = precision + own * lane_sum(moving)
    amount = (shift - own * lane_sum(total) + math.sqrt(whole) * normal(key, 0)) / whole
    for k in range(lane(), table.shape[1], lanes()):
        if moves_all or table[COUNT, k] > 0.0:
            table[MEAN, k] = table[MEAN, k] + amount
    barrier()
    return amount


@inline
def _variances(key: Key, values: Array, length: int, candidate: int) -> tuple[float, float]:
    within = in_window(
        key, 0, 1, values[WITHIN], 2.0 / math.sqrt(float(length + 2)), CANDIDATES, candidate // CANDIDATES
    )
    return within, in_window(following(key, 1), 0, 1, values[BETWEEN], 0.7, CANDIDATES, candidate % CANDIDATES)


@leaf
def update_sticks(key: Key, mix: Record, c: int) -> Key:
    """`ConjugateSticks.update`."""
    table = mix.table[c]
    size = table.shape[1]
    if int(mix.priors[CONCENTRATION, FAMILY]) != FIXED:
        reached = 1.0
        for k in range(lane(), size, lanes()):
            reached = float(k + 1) if table[COUNT, k] > 0.0 else reached
        broken = min(int(lane_max(reached)), size - 1)
        rate = mix.priors[CONCENTRATION, SECOND] - log_total_of(table[LOG_MASS], broken, size)
        square = chi_square(key, 0, 2.0 * (mix.priors[CONCENTRATION, FIRST] + float(broken)))
        put(mix.values[c], CONCENTRATION, square / (2.0 * rate))
        key = following(key, 1)
    for k in range(lane(), size, lanes()):
        table[FIRST_SHAPE, k] = 1.0
        table[SECOND_SHAPE, k] = mix.values[c, CONCENTRATION]
    barrier()
    first = table[FIRST_SHAPE][: size - 1]
    second = table[SECOND_SHAPE][: size - 1]
    draw_shares(key, table[COUNT], first, second, mix.order[c], table[LOG_TAKEN:])
    break_sticks(size - 1, table)
    return following(key, 1)


@inline
def _component(table: Array, k: int, lag: int) -> tuple[float, float, float, float]:
    if lag == 0:
        return table[LOG_MASS, k], table[MEAN, k], 0.0, 0.0
    return table[LOG_MASS, k] + math.log(table[COSH, k]), table[MEAN, k], table[SINH, k], table[COSH, k]


@inline
def _exponent(value: float, later: float, peak: float, mean: float, root: float, sinh: float, cosh: float) -> float:
    first = (value - mean) * root
    return peak - 0.5 * (first**2 + (cosh * root * (later - mean) - sinh * first) ** 2)


@leaf
def _sum_masses(mix: Record, c: int, values: Array, lag: int, length: int) -> None:
    """Each row's MASS × exp(SHIFT) is its density, but for the components' common peak."""
    barrier()
    table = mix.table[c]
    mass = mix.rows[c, MASS]
    shift = mix.rows[c, SHIFT]
    later = values[lag:]
    root = math.exp(-mix.values[c, WITHIN] / 2.0)
    for i in range(lane(), length, lanes()):
        mass[i] = 0.0
        shift[i] = 0.0
    for k in range(table.shape[1]):
        peak, mean, sinh, cosh = _component(table, k, lag)
        for i in range(lane(), length, lanes()):
            mass[i] = mass[i] + rough_exp(_exponent(values[i], later[i], peak, mean, root, sinh, cosh))
    for i in range(lane(), length, lanes()):
        if mass[i] < FAINT:
            shift[i] = -math.inf
            for k in range(table.shape[1]):
                peak, mean, sinh, cosh = _component(table, k, lag)
                shift[i] = max(shift[i], _exponent(values[i], later[i], peak, mean, root, sinh, cosh))
            mass[i] = 0.0
            for k in range(table.shape[1]):
                peak, mean, sinh, cosh = _component(table, k, lag)
                mass[i] = mass[i] + rough_exp(_exponent(values[i], later[i], peak, mean, root, sinh, cosh) - shift[i])
