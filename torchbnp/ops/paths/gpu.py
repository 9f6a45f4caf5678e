"""Paths of component means, with a thread for each component."""

import math

import warp as wp
from torch import Tensor

from torchbnp.ops.arithmetic.gpu import MOST_COLUMNS, cholesky, inverse_lower, matrix_of, store_vector, vector_of
from torchbnp.ops.paths.reference import PathPrior
from torchbnp.ops.random.gpu import normal_vector
from torchbnp.ops.relaxation.reference import RELAXATION
from torchbnp.ops.runtime.gpu_launch import launch
from torchbnp.ops.runtime.gpu_source import SIZE, Array, Index, Matrix, Record, Vector
from torchbnp.ops.runtime.jit import Key


def draw_paths(
    counts: Tensor, totals: Tensor, whitening: Tensor, prior: PathPrior, key: Tensor, previous: Tensor | None = None
) -> Tensor:
    chains, _, components, size = totals.shape
    if size > MOST_COLUMNS:
        return NotImplemented
    means, relaxation = totals.new_empty(totals.shape), 0.0 if previous is None else RELAXATION
    launch(
        _paths_kernel, (chains, components), counts, totals, whitening, prior, key, relaxation,
        totals if previous is None else previous, inverses_for(means), means, size=size,
    )  # fmt: skip
    return means


def inverses_for(means: Tensor) -> Tensor:
    """Scratch for `draw_path`: (chain, period, entry, component)."""
    chains, periods, components, size = means.shape
    return means.new_empty(chains, periods, size * size, components)


def draw_path(
    c: int, k: int, counts: Array, totals: Array, whitening: Matrix, prior: Record, key: Key, relaxation: float,
    previous: Array, inverses: Array, means: Array,
) -> None:  # fmt: skip
    """Writes component k's `means`, which may not be the `previous` ones."""
    periods = counts.shape[1]
    data_precision = wp.transpose(whitening) @ whitening
    persistence = wp.diag(vector_of(prior.persistence[c]))
    innovation = matrix_of(prior.precision[c])
    intercept = vector_of(prior.intercept[c])
    coupling = persistence @ innovation

    # Forward: eliminate each period, leaving a normal message for the next.
    precision = matrix_of(prior.initial_precision[c])
    shift = precision @ vector_of(prior.initial_mean[c])
    for t in range(periods):
        precision += counts[c, t, k] * data_precision
        shift += data_precision @ vector_of(totals[c, t, k])
        if t < periods - 1:
            precision += coupling @ persistence
            shift -= coupling @ intercept
        inverse = inverse_lower(cholesky(precision))
        link = inverse @ coupling
        offset = inverse @ shift
        noise = normal_vector(key, (t * counts.shape[2] + k) * SIZE)
        store_vector(means[c, t, k], (1.0 - relaxation) * offset + math.sqrt(1.0 - relaxation**2) * noise)
        for i in range(SIZE):
            for j in range(i + 1):
                inverses[c, t, i * SIZE + j, k] = inverse[i, j]
        precision = innovation - wp.transpose(link) @ link
        shift = innovation @ intercept + wp.transpose(link) @ offset

    later = Vector()
    for t in range(periods - 1, -1, -1):
        stored = Matrix()
        for i in range(SIZE):
            for j in range(i + 1):
                stored[i, j] = inverses[c, t, i * SIZE + j, k]
        later = wp.transpose(stored) @ (vector_of(means[c, t, k]) + stored @ (coupling @ later))
        store_vector(means[c, t, k], later + relaxation * vector_of(previous[c, t, k]))


def draw_static_mean(c: int, count: float, total: Vector, whitening: Matrix, prior: Record, key: Key, k: int) -> Vector:
    """A path of one period."""
    data_precision = wp.transpose(whitening) @ whitening
    precision = matrix_of(prior.initial_precision[c])
    shift = precision @ vector_of(prior.initial_mean[c]) + data_precision @ total
    inverse = inverse_lower(cholesky(precision + count * data_precision))
    return wp.transpose(inverse) @ (inverse @ shift + normal_vector(key, k * SIZE))


def size_of(counts: Array, c: int, k: int) -> float:
    """Component k's rows in all periods."""
    total = 0.0
    for t in range(counts.shape[1]):
        total += counts[c, t, k]
    return total


def _paths_kernel(
    c: Index, k: Index, counts: Array, totals: Array, whitening: Array, prior: Record, key: Array, relaxation: float,
    previous: Array, inverses: Array, means: Array,
) -> None:  # fmt: skip
    own = relaxation * min(size_of(counts, c, k), 1.0)
    draw_path(c, k, counts, totals, matrix_of(whitening[c, k]), prior, key[c], own, previous, inverses, means)
