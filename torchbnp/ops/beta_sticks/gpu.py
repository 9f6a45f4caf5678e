"""Beta sticks: a thread for each chain's swaps, and then one for each stick."""

from torch import Tensor

from torchbnp.ops.beta_sticks.fused import LEFT, TAKEN, draw_share, swap_labels
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import Array, Index


def draw_beta_sticks(key: Tensor, counts: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    order, shares = key.new_empty(counts.shape), counts.new_empty(len(key), 2, counts.shape[1] - 1)
    a, b = a.expand_as(shares[:, 0]), b.expand_as(shares[:, 0])
    launch(_swaps_kernel, key.shape, key, counts, a, b, order)
    launch(_shares_kernel, a.shape, key, counts, a, b, order, shares)
    return break_sticks(shares), order


def break_sticks(shares: Tensor) -> Tensor:
    """From log v and log(1 − v), (chain, 2, stick), to each stick's log mass and that of what they all leave."""
    log_masses = shares.new_empty(len(shares), shares.shape[2] + 1)
    launch(_break_kernel, log_masses.shape, shares, log_masses)
    return log_masses


def _swaps_kernel(c: Index, key: Array, counts: Array, a: Array, b: Array, order: Array) -> None:
    swap_labels(key[c], counts[c], a[c], b[c], order[c])


def _shares_kernel(
    c: Index, k: Index, key: Array, counts: Array, a: Array, b: Array, order: Array, shares: Array
) -> None:
    draw_share(key[c], counts[c], a[c], b[c], order[c], k, shares[c])


def _break_kernel(c: Index, k: Index, shares: Array, log_masses: Array) -> None:
    total = 0.0
    for j in range(k):
        total += shares[c, LEFT, j]
    log_masses[c, k] = total + shares[c, TAKEN, k] if k < shares.shape[2] else total
