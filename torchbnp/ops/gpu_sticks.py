"""`torchbnp.ops.sticks` for one stick, in the GPU's kernels. `sticks` is a `Sticks`, which they change in place."""

from dataclasses import replace

from torch import Tensor

from torchbnp.ops.arithmetic.fused import sum_of
from torchbnp.ops.arithmetic.gpu import log_share
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import Array, Index, Record
from torchbnp.ops.sticks import Sticks


def copy_of(sticks: Sticks) -> Sticks:
    return replace(sticks, **{name: tensor.clone() for name, tensor in vars(sticks).items()})


def refresh_log_weights(sticks: Sticks) -> None:
    launch(_log_weights_kernel, sticks.log_weights.shape, sticks)


def new_tallies(like: Tensor, *shape: int) -> Tensor:
    """Where each thread notes how many proposals it accepted, and how many it made: (chain, *shape, 2)."""
    return like.new_zeros(len(like), *shape, 2)


def rates_of(tallies: Tensor) -> Tensor:
    """From (..., thread, 2) to (...)."""
    accepted, tried = tallies.sum(-2).unbind(-1)
    return accepted / tried.clamp(min=1)


def note(tally: Array, accepted: float, tried: float) -> None:
    tally[0] = accepted
    tally[1] = tried


def hazard_of(shared: float, path: float, concentration: float) -> float:
    return (shared**2 + path**2) / (2.0 * concentration)


def prior_term(t: int, earlier: float, value: float, persistence: float) -> float:
    """Period t's part of `latent_log_prior`."""
    if t == 0:
        return -0.5 * value**2
    return -0.5 * (value - persistence * earlier) ** 2 / (1.0 - persistence**2)


def stick_log_prior(sticks: Record, c: int, k: int, persistence: float) -> float:
    total = -0.5 * sticks.shared[c, k] ** 2
    for t in range(sticks.paths.shape[1]):
        total += prior_term(t, sticks.paths[c, max(t - 1, 0), k], sticks.paths[c, t, k], persistence)
    return total


def scale_stick(sticks: Record, c: int, k: int, root: float) -> None:
    sticks.shared[c, k] = root * sticks.shared[c, k]
    for t in range(sticks.paths.shape[1]):
        sticks.paths[c, t, k] = root * sticks.paths[c, t, k]


def count_passed(counts: Array, c: int, k: int, passed: Array) -> float:
    """Fills stick k's `passed`, and returns its reach. Both are as in `StickTarget`."""
    reach = 0.0
    for t in range(counts.shape[1]):
        passed[c, t, k] = sum_of(counts[c, t], k + 1)
        reach += counts[c, t, k] + passed[c, t, k]
    return reach


def _log_weights_kernel(c: Index, t: Index, k: Index, sticks: Record) -> None:
    squares = 0.0
    for j in range(k):
        squares += sticks.shared[c, j] ** 2 + sticks.paths[c, t, j] ** 2
    total = -squares / (2.0 * sticks.concentration[c])
    if k < sticks.paths.shape[2]:
        total += log_share(hazard_of(sticks.shared[c, k], sticks.paths[c, t, k], sticks.concentration[c]))
    sticks.log_weights[c, t, k] = total
