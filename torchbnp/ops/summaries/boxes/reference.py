"""The mass of a centred normal in a box, by the GHK simulator on scrambled Sobol points."""

import functools
import math

import torch
from torch import Tensor

from torchbnp.ops.primitives.normal.reference import log_normal_mass, truncated_normal_quantile
from torchbnp.ops.runtime.dispatch import host_op

FAR_TAIL = 30.0  # standard deviations
SCRAMBLES, SOBOL_POINTS = 4, 32
CELLS_PER_CHUNK = 2**18


@host_op
def log_box_masses(factors: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """One estimate for each scramble: (box, scramble). factors: lower Cholesky ones. lower, upper: (box, column)."""
    size = lower.shape[1]
    nodes, results = sobol_nodes(size), []
    chunks = (each.split(CELLS_PER_CHUNK // len(nodes) // size) for each in (lower, upper, factors))
    for low, high, root in zip(*chunks, strict=True):
        centres, log_mass = low.new_zeros(len(low), size, 1), low.new_zeros(len(low), 1)
        for j in range(size):
            ends = [(bound[:, j, None] - centres[:, j]) / root[:, j, j, None] for bound in (low, high)]
            log_inside, quantiles = mass_and_quantiles(ends[0], ends[1], nodes[:, min(j, size - 2)])
            centres, log_mass = centres + root[:, :, j, None] * quantiles[:, None], log_mass + log_inside
        results.append(log_mass.unflatten(1, (SCRAMBLES, -1)).logsumexp(2) - math.log(SOBOL_POINTS))
    return torch.cat(results)


@functools.cache
def sobol_nodes(columns: int) -> Tensor:
    """(node, column), scramble after scramble. The last column needs none."""
    engines = (torch.quasirandom.SobolEngine(columns - 1, scramble=True, seed=seed) for seed in range(SCRAMBLES))
    return torch.cat([engine.draw(SOBOL_POINTS, dtype=torch.float64) for engine in engines]).clamp(1e-9, 1 - 1e-9)


def mass_and_quantiles(lower: Tensor, upper: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
    """The log mass of N(0, 1) on each interval, and its quantiles there. Logs, being slow, are kept for far tails."""
    if bool((torch.maximum(lower, -upper) > FAR_TAIL).any()):
        return log_normal_mass(lower, upper), truncated_normal_quantile(lower, upper, nodes)
    sign = torch.where(lower > -upper, -1.0, 1.0)
    start, end = (0.5 * torch.erfc(-sign * bound * math.sqrt(0.5)) for bound in (lower, upper))
    return (end - start).abs().log(), sign * torch.special.ndtri(start + (end - start) * nodes)
