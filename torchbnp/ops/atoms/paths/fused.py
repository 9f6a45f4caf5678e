"""Paths of component means, by block elimination. The lanes share the components.

The precision of a path is block tridiagonal. Going forwards, each period's block is factored as L_t L_tᵀ, after the
earlier periods are eliminated. Going backwards, μ_t = L_t⁻ᵀ (offset_t + noise + link_t μ_{t+1}).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchbnp.ops.atoms.paths.reference import PathPrior
from torchbnp.ops.atoms.relaxation.reference import RELAXATION
from torchbnp.ops.atoms.wishart.fused import rows_of
from torchbnp.ops.primitives.arithmetic.fused import index_of
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.primitives.matrices.fused import factorise, set_precision, solve_lower, solve_transposed
from torchbnp.ops.primitives.random.fused import fill_normals
from torchbnp.ops.runtime.jit import MOST_UNROLLED, Array, Columns, Index, Real, kernel, leaf, vectorise
from torchbnp.ops.runtime.shares import Share, copy_of, in_shares


class Work(NamedTuple):
    """Scratch, with the axes that follow the first. A cell is period × components + component."""

    prior_blocks: Any  # the prior's diagonal blocks of the precision: (period, column, column)
    prior_shifts: Any  # its precision × mean: (period, column)
    coupling: Any  # ΘᵀV⁻¹, which is minus the blocks off the diagonal: (column, column)
    data_precision: Any  # Σ_k⁻¹: (component, column, column)
    twin: Any  # whose factors each component uses: (component,)
    relaxation: Any  # (component,)
    factors: Any  # L: (cell, column, column)
    links: Any  # row j is column j of L⁻¹ΘᵀV⁻¹: (cell, column, column)
    offsets: Any  # L⁻¹ × shift: (cell, column)
    draws: Any  # (cell, column)
    noise: Any  # (cell × column,)


def draw_paths(
    counts: Tensor, totals: Tensor, whitening: Tensor, prior: PathPrior, key: Tensor, previous: Tensor | None = None
) -> Tensor:
    if totals.shape[-1] > MOST_UNROLLED:
        return NotImplemented
    means = totals.new_empty(totals.shape) if previous is None else copy_of(previous)
    in_shares(set_paths, key, counts, totals, whitening, prior, 0.0 if previous is None else RELAXATION, means)
    return means


def set_paths(
    share: Share, key: Any, counts: Any, totals: Any, whitening: Any, prior: PathPrior, relaxation: float, means: Any
) -> None:
    """With a `relaxation` other than 0, `means` holds the previous ones on entry."""
    columns, work = share.once(_work, *means.shape[1:])
    share.launch(paths_kernel, key, counts, totals, whitening, *prior, relaxation, columns, *work, means)


def _work(share: Share, periods: int, components: int, size: int) -> tuple[Any, Work]:
    cells = periods * components
    return share.columns(size), Work(
        prior_blocks=share.scratch(periods, size, size),
        prior_shifts=share.scratch(periods, size),
        coupling=share.scratch(size, size),
        data_precision=share.scratch(components, size, size),
        twin=share.scratch(components, dtype=int),
        relaxation=share.scratch(components),
        factors=share.scratch(cells, size, size),
        links=share.scratch(cells, size, size),
        offsets=share.scratch(cells, size),
        draws=share.scratch(cells, size),
        noise=share.scratch(cells * size, dtype=Real),
    )


@kernel
def paths_kernel(
    first: Index, count: int, key: Array, counts: Array, totals: Array, whitening: Array,
    initial_mean: Array, initial_precision: Array, intercept: Array, persistence: Array, precision: Array,
    relaxation: float, columns: Columns,
    prior_blocks: Array, prior_shifts: Array, coupling: Array, data_precision: Array, twin: Array,
    own_relaxation: Array, factors: Array, links: Array, offsets: Array, draws: Array, noise: Array, means: Array,
) -> None:  # fmt: skip
    for c in range(first, first + count):
        w = c % len(noise)
        _set_prior(
            initial_mean[c], initial_precision[c], intercept[c], persistence[c], precision[c], columns,
            prior_blocks[w], prior_shifts[w], coupling[w],
        )  # fmt: skip
        _set_components(counts[c], whitening[c], relaxation, columns, data_precision[w], twin[w], own_relaxation[w])
        fill_normals(key[c], 0, noise[w])
        barrier()
        _eliminate(
            prior_blocks[w], prior_shifts[w], coupling[w], data_precision[w], counts[c], totals[c], twin[w], columns,
            factors[w], links[w], offsets[w],
        )  # fmt: skip
        _substitute(factors[w], links[w], offsets[w], twin[w], own_relaxation[w], noise[w], columns, draws[w], means[c])


@leaf
def _set_prior(
    initial_mean: Array, initial_precision: Array, intercept: Array, persistence: Array, precision: Array,
    columns: Columns, blocks: Array, shifts: Array, coupling: Array,
) -> None:  # fmt: skip
    """Period t has its own term, N(μ_t | m + Θμ_{t−1}, V), and that of the next period if there is one."""
    size = len(columns)
    periods = blocks.shape[0]
    for i in range(lane(), size, lanes()):
        for j in range(size):
            coupling[i, j] = persistence[i] * precision[i, j]
    for t in range(lane(), periods, lanes()):
        for i in range(size):
            shift = 0.0
            for j in range(size):
                block = initial_precision[i, j] if t == 0 else precision[i, j]
                shift += block * (initial_mean[j] if t == 0 else intercept[j])
                if t < periods - 1:
                    block += persistence[i] * precision[i, j] * persistence[j]
                    shift -= persistence[i] * precision[i, j] * intercept[j]
                blocks[t, i, j] = block
            shifts[t, i] = shift


@leaf
def _set_components(
    counts: Array, whitening: Array, relaxation: float, columns: Columns, data_precision: Array, twin: Array,
    own_relaxation: Array,
) -> None:  # fmt: skip
    """Empty components all have the prior's factors, so a lane's first such lends them to its later ones."""
    first_empty = counts.shape[1]
    for k in range(lane(), counts.shape[1], lanes()):
        is_empty = rows_of(counts, k) == 0.0
        if is_empty:
            first_empty = min(first_empty, k)
        twin[k] = np.int64(first_empty if is_empty else k)
        own_relaxation[k] = 0.0 if is_empty else relaxation
        set_precision(whitening[k], data_precision[k], len(columns))


@leaf
def _eliminate(
    prior_blocks: Array, prior_shifts: Array, coupling: Array, data_precision: Array, counts: Array, totals: Array,
    twin: Array, columns: Columns, factors: Array, links: Array, offsets: Array,
) -> None:  # fmt: skip
    """L_t L_tᵀ = prior block + n_t Σ⁻¹ − link_{t−1}ᵀ link_{t−1}, and likewise for the shift.

    Components are the inner loop, so that the processor overlaps their independent chains of roots and divisions.
    """
    vectorise()
    size = len(columns)
    components = counts.shape[1]
    for t in range(counts.shape[0]):
        for k in range(lane(), components, lanes()):
            if int(twin[k]) != k:
                continue
            cell = index_of(t * components + k)
            earlier = index_of(max(t - 1, 0) * components + k)
            for i in range(size):
                shift = prior_shifts[t, i]
                for j in range(size):
                    shift += data_precision[k, i, j] * totals[t, k, j]
                    block = prior_blocks[t, i, j] + counts[t, k] * data_precision[k, i, j]
                    if t > 0:
                        shift += links[earlier, i, j] * offsets[earlier, j]
                        for inner in range(size):
                            block -= links[earlier, i, inner] * links[earlier, j, inner]
                    factors[cell, i, j] = block
                    links[cell, i, j] = coupling[j, i]
                offsets[cell, i] = shift
            factorise(factors[cell], size)
            solve_lower(factors[cell], offsets[cell], size)
            for j in range(size):
                solve_lower(factors[cell], links[cell, j], size)


@leaf
def _substitute(
    factors: Array, links: Array, offsets: Array, twin: Array, relaxation: Array, noise: Array, columns: Columns,
    draws: Array, means: Array,
) -> None:  # fmt: skip
    """With relaxation r, the new path is r × the old + (1 − r) × the conditional mean + √(1 − r²) × the noise."""
    vectorise()
    size = len(columns)
    periods = means.shape[0]
    components = means.shape[1]
    for step in range(periods):
        t = periods - 1 - step
        for k in range(lane(), components, lanes()):
            cell = index_of(t * components + k)
            later = index_of((t + 1) * components + k)
            factored = index_of(t * components + int(twin[k]))
            pull = 1.0 - relaxation[k]
            spread = math.sqrt(1.0 - relaxation[k] ** 2)
            for i in range(size):
                shift = pull * offsets[factored, i] + spread * float(noise[cell * size + i])
                if step > 0:
                    for j in range(size):
                        shift += links[factored, j, i] * draws[later, j]
                draws[cell, i] = shift
            solve_transposed(factors[factored], draws[cell], size)
            for i in range(size):
                kept = relaxation[k] * means[t, k, i] if relaxation[k] != 0.0 else 0.0
                means[t, k, i] = draws[cell, i] + kept
