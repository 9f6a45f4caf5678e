"""The GHK simulator in single precision, whose rounding is far below the simulator's own error."""

import numpy as np
import torch
from numpy import float32
from torch import Tensor

from torchbnp.ops.primitives.arithmetic.single import tail
from torchbnp.ops.rows.latents.cpu import single_quantile
from torchbnp.ops.runtime.jit import Array, kernel, leaf, vectorise
from torchbnp.ops.summaries.boxes import reference
from torchbnp.ops.summaries.boxes.reference import SCRAMBLES, SOBOL_POINTS, sobol_nodes

NODES = SCRAMBLES * SOBOL_POINTS
SMALLEST_MASS, NARROWEST = 1e-10, 0.01  # beyond these, a box is left to double precision


def log_box_masses(factors: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    masses, nodes = np.empty((len(lower), SCRAMBLES)), sobol_nodes(lower.shape[1]).T.contiguous()
    arrays = (each.contiguous().numpy() for each in (factors, lower, upper, nodes.float(), (1 - nodes).float()))
    _masses_kernel(*arrays, masses)
    result = torch.from_numpy(masses).log()
    is_narrow = (upper - lower < NARROWEST * factors.diagonal(dim1=1, dim2=2)).any(1)
    if (hard := is_narrow | ~(result > np.log(SMALLEST_MASS)).all(1)).any():
        result[hard] = reference.log_box_masses.__wrapped__(factors[hard], lower[hard], upper[hard])  # type: ignore[attr-defined]
    return result


@kernel
def _masses_kernel(factors: Array, lower: Array, upper: Array, nodes: Array, complements: Array, masses: Array) -> None:
    size = lower.shape[1]
    quantiles, work = np.empty((size, NODES), float32), np.empty((3, NODES), float32)
    for box in range(len(lower)):
        work[2] = 1
        for j in range(size):
            inverse = 1 / factors[box, j, j]
            work[0] = lower[box, j] * inverse
            work[1] = upper[box, j] * inverse
            for i in range(j):
                _shift(work[0], work[1], quantiles[i], float32(factors[box, j, i] * inverse))
            _weigh(work[0], work[1], work[2])
            if j < size - 1:
                _draw(work[0], work[1], nodes[j], complements[j], quantiles[j])
        for scramble in range(SCRAMBLES):
            total = 0.0
            for node in range(SOBOL_POINTS):
                total += work[2, scramble * SOBOL_POINTS + node]
            masses[box, scramble] = total / SOBOL_POINTS


@leaf
def _shift(low: Array, high: Array, quantiles: Array, slope: float32) -> None:
    vectorise()
    for node in range(NODES):
        low[node] -= slope * quantiles[node]
        high[node] -= slope * quantiles[node]


@leaf
def _weigh(low: Array, high: Array, masses: Array) -> None:
    """A node that single precision could not place is NaN, and stays so."""
    vectorise()
    for node in range(NODES):
        left, right = tail(low[node]), tail(high[node])
        straddles = (low[node] < float32(0)) & (high[node] > float32(0))
        mass = float32(1) - left - right if straddles else abs(right - left)
        masses[node] *= mass if low[node] <= high[node] else float32(np.nan)


@leaf
def _draw(low: Array, high: Array, nodes: Array, complements: Array, quantiles: Array) -> None:
    vectorise()
    for node in range(NODES):
        quantiles[node] = single_quantile(low[node], high[node], nodes[node], complements[node])
