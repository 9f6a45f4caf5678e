"""A trend and its noise within a kernel: proposing to shift them, and their density."""

from typing import NamedTuple

from torch import Tensor

from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lane_sum, lanes
from torchbnp.ops.primitives.lanes.fused import copy_line, put, sums_before, total_of
from torchbnp.ops.primitives.random.fused import accepts
from torchbnp.ops.runtime.jit import Array, Key, Record, inline, leaf
from torchbnp.zero_mean.fused_centred import MEAN, log_densities, mean_of

LINES = 10
TREND, NOISE, TERMS, NEW_TREND, NEW_NOISE, NEW_TERMS, CHANGE, SHIFT, GAIN, WORK = range(LINES)


class Series(NamedTuple):
    lines: Tensor  # (chain, line, period)
    response: Tensor
    observed: Tensor
    start_sd: float


@inline
def increment_at(lines: Array, t: int) -> float:
    return lines[TREND, t + 1] - lines[TREND, t]


@leaf
def evaluate(series: Record, stationary: Record, c: int, trend: int, noise: int, terms: int) -> None:
    """`_path`, from and into these lines."""
    lines = series.lines[c]
    steps = lines.shape[1] - 1
    log_densities(stationary, c, lines[noise], 0, steps, lines[WORK])
    log_densities(stationary, c, lines[noise], 1, steps, lines[terms])
    log_start = -((lines[trend, 0] + mean_of(stationary.table[c], MEAN)) ** 2) / (2.0 * series.start_sd**2)
    for t in range(lane(), steps, lanes()):
        lines[terms, t] = lines[terms, t] + (log_start if t == 0 else -lines[WORK, t])
    barrier()


@leaf
def set_shifted(series: Record, c: int, less: float) -> None:
    """The new trend is the old plus SHIFT, less a constant, and the new noise follows."""
    lines = series.lines[c]
    response = series.response[c % series.response.shape[0]]
    barrier()
    for t in range(lane(), lines.shape[1], lanes()):
        lines[NEW_TREND, t] = lines[TREND, t] + (lines[SHIFT, t] - less)
        lines[NEW_NOISE, t] = response[t] - lines[NEW_TREND, t] if series.observed[t] else lines[NOISE, t]
    barrier()


@leaf
def accumulate(lines: Array) -> None:
    """From the CHANGE of each increment to the SHIFT of each period."""
    periods = lines.shape[1]
    put(lines[SHIFT], periods - 1, sums_before(lines[CHANGE], periods - 1, lines[SHIFT]))


@leaf
def about_line(lines: Array) -> float:
    """As `accumulate`, less the least-squares line. Returns its slope."""
    accumulate(lines)
    periods = float(lines.shape[1])
    moment = 0.0
    for t in range(lane(), lines.shape[1], lanes()):
        moment += lines[SHIFT, t] * (float(t) - (periods - 1.0) / 2.0)
    slope = lane_sum(moment) / (periods * (periods**2 - 1.0) / 12.0)
    mean = total_of(lines[SHIFT], lines.shape[1]) / periods
    for t in range(lane(), lines.shape[1], lanes()):
        lines[SHIFT, t] = lines[SHIFT, t] - mean - slope * (float(t) - (periods - 1.0) / 2.0)
    return slope


@leaf
def takes_shift(key: Key, series: Record, stationary: Record, c: int, gain: float) -> bool:
    """Accept or refuse the whole SHIFT."""
    lines = series.lines[c]
    set_shifted(series, c, 0.0)
    evaluate(series, stationary, c, NEW_TREND, NEW_NOISE, NEW_TERMS)
    accepted = accepts(key, 0, gain + likelihood_gain(lines))
    for line in range(3 if accepted else 0):
        copy_line(lines[NEW_TREND + line], lines[TREND + line], lines.shape[1])
    return accepted


@leaf
def likelihood_gain(lines: Array) -> float:
    change = 0.0
    for t in range(lane(), lines.shape[1] - 1, lanes()):
        change += lines[NEW_TERMS, t] - lines[TERMS, t]
    return lane_sum(change)
