"""Fused block-tridiagonal draw."""

import numpy as np
from torch import Tensor

from torchbnp.ops.arithmetic.linalg import cholesky, solve_lower, solve_transposed
from torchbnp.ops.paths.reference import PathPrior
from torchbnp.ops.random.cpu import normals
from torchbnp.ops.relaxation.reference import RELAXATION
from torchbnp.ops.runtime.cpu_launch import copy, empty, launch
from torchbnp.ops.runtime.jit import MOST_UNROLLED, Array, kernel, leaf, static, vectorise


def draw_paths(
    counts: Tensor, totals: Tensor, whitening: Tensor, prior: PathPrior, key: Tensor, previous: Tensor | None = None
) -> Tensor:
    if totals.shape[-1] > MOST_UNROLLED:
        return NotImplemented
    result, relaxation = (empty(*totals.shape), 0.0) if previous is None else (copy(previous), RELAXATION)
    launch(paths_kernel, counts, totals, whitening, *prior, key, relaxation, static(totals.shape[-1]), result)
    return result


@kernel
def paths_kernel(
    counts: Array, totals: Array, whitening: Array, initial_mean: Array, initial_precision: Array, intercept: Array,
    persistence: Array, precision: Array, key: Array, relaxation: float, columns: tuple[int, ...], result: Array,
) -> None:  # fmt: skip
    """With a `relaxation` other than 0, `result` holds the previous means on entry."""
    chains, periods, components = counts.shape
    size = len(columns)
    prior_blocks, prior_shifts = np.empty((periods, size, size)), np.empty((periods, size))
    coupling = np.empty((size, size))  # ΘᵀV⁻¹
    data_precision = np.empty((components, size, size))
    factors, links = np.empty((periods, components, size, size)), np.empty((periods, components, size, size))
    twin = np.empty(components, np.int64)  # empty components all have the prior's factors, so share the first one's
    shifts, own_relaxation = np.empty(result.shape[1:]), np.empty(components)
    for c in range(chains):
        for t in range(periods):
            for i in range(size):
                prior_shifts[t, i] = 0.0
                for j in range(size):
                    coupling[i, j] = persistence[c, i] * precision[c, i, j]
                    prior_blocks[t, i, j] = initial_precision[c, i, j] if t == 0 else precision[c, i, j]
                    prior_shifts[t, i] += prior_blocks[t, i, j] * (initial_mean[c, j] if t == 0 else intercept[c, j])
                    if t < periods - 1:
                        prior_blocks[t, i, j] += coupling[i, j] * persistence[c, j]
                        prior_shifts[t, i] -= coupling[i, j] * intercept[c, j]
        first_empty = components
        for k in range(components):
            rows = 0.0
            for t in range(periods):
                rows += counts[c, t, k]
            first_empty = min(first_empty, k) if rows == 0 else first_empty
            twin[k] = first_empty if rows == 0 else k
            own_relaxation[k] = 0.0 if rows == 0 else relaxation
            for i in range(size):
                for j in range(size):
                    data_precision[k, i, j] = 0.0
                    for row in range(size):
                        data_precision[k, i, j] += whitening[c, k, row, i] * whitening[c, k, row, j]
        _eliminate(
            prior_blocks,
            prior_shifts,
            coupling,
            data_precision,
            counts[c],
            totals[c],
            twin,
            columns,
            factors,
            links,
            shifts,
        )
        noise = normals(key[c], 0, periods * components * size)
        _substitute(factors, links, twin, own_relaxation, noise, columns, shifts, result[c])


@leaf
def _eliminate(
    prior_blocks: Array, prior_shifts: Array, coupling: Array, data_precision: Array, counts: Array, totals: Array,
    twin: Array, columns: tuple[int, ...], factors: Array, links: Array, shifts: Array,
) -> None:  # fmt: skip
    """Factor forwards in time. links[t, k, j] becomes column j of factor⁻¹ΘᵀV⁻¹.

    Components are the inner loop, so that the processor overlaps their independent chains of roots and divisions.
    """
    vectorise()
    size = len(columns)
    for t in range(len(counts)):
        for k in range(counts.shape[1]):
            if twin[k] != k:
                for i in range(size):
                    shifts[t, k, i] = shifts[t, twin[k], i]
                continue
            for i in range(size):
                shift = prior_shifts[t, i]
                for j in range(size):
                    shift += data_precision[k, i, j] * totals[t, k, j]
                    block = prior_blocks[t, i, j] + counts[t, k] * data_precision[k, i, j]
                    if t > 0:
                        shift += links[t - 1, k, i, j] * shifts[t - 1, k, j]
                        for inner in range(size):
                            block -= links[t - 1, k, i, inner] * links[t - 1, k, j, inner]
                    factors[t, k, i, j] = block
                    links[t, k, i, j] = coupling[j, i]
                shifts[t, k, i] = shift
            cholesky(factors[t, k], columns)
            solve_lower(factors[t, k], shifts[t, k], columns)
            for j in range(size):
                solve_lower(factors[t, k], links[t, k, j], columns)


@leaf
def _substitute(
    factors: Array, links: Array, twin: Array, relaxation: Array, noise: Array, columns: tuple[int, ...],
    shifts: Array, result: Array,
) -> None:  # fmt: skip
    """Add the noise and solve backwards in time."""
    vectorise()
    periods, components, size = len(shifts), shifts.shape[1], len(columns)
    for step in range(periods):
        t = periods - 1 - step
        for k in range(components):
            pull, spread = 1.0 - relaxation[k], np.sqrt(1.0 - relaxation[k] ** 2)
            for i in range(size):
                shift = pull * shifts[t, k, i] + spread * noise[np.uint64((t * components + k) * size + i)]
                if step > 0:
                    for j in range(size):
                        shift += links[t, twin[k], j, i] * shifts[t + 1, k, j]
                shifts[t, k, i] = shift
            solve_transposed(factors[t, twin[k]], shifts[t, k], columns)
            for i in range(size):
                result[t, k, i] = shifts[t, k, i] + (relaxation[k] * result[t, k, i] if relaxation[k] else 0.0)
