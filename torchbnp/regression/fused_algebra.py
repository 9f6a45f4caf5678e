"""Sparse products and triangular systems, shared among a chain's lanes. Each function ends with a barrier."""

import math

from torchbnp.ops.primitives.arithmetic.fused import index_of
from torchbnp.ops.primitives.lanes.cpu import barrier, dot, lane, lanes
from torchbnp.ops.primitives.lanes.fused import put
from torchbnp.ops.runtime.jit import Array, Record, inline, leaf


@inline
def index_at(indices: Array, place: int) -> int:
    return index_of(int(indices[place]))


@leaf
def multiply(matrices: Record, which: int, vector: Array, result: Array) -> None:
    """By one of the matrices of a `design.Sparse`."""
    first = index_at(matrices.first_line, which)
    starts = matrices.starts
    places = matrices.places
    values = matrices.values
    for line in range(lane(), index_at(matrices.first_line, which + 1) - first, lanes()):
        start = index_at(starts, first + line)
        end = index_at(starts, first + line + 1)
        # In two parts, since the compiler may not reorder a sum.
        even = 0.0
        odd = 0.0
        for pair in range((end - start) >> 1):
            entry = start + 2 * pair
            even += values[entry] * vector[index_at(places, entry)]
            odd += values[entry + 1] * vector[index_at(places, entry + 1)]
        if (end - start) & 1 == 1:
            even += values[end - 1] * vector[index_at(places, end - 1)]
        result[line] = even + odd
    barrier()


@leaf
def look_up(design: Record, values: Array, offset: Array, result: Array) -> None:
    """Each row's offset plus its values in the table, two look-ups at a time."""
    for row in range(lane(), result.shape[0], lanes()):
        result[row] = offset[row]
    for pair in range(design.row_places.shape[0] // 2):
        places = design.row_places[2 * pair]
        factors = design.row_factors[2 * pair]
        next_places = design.row_places[2 * pair + 1]
        next_factors = design.row_factors[2 * pair + 1]
        for row in range(lane(), result.shape[0], lanes()):
            own = factors[row] * values[index_at(places, row)] + next_factors[row] * values[index_at(next_places, row)]
            result[row] = result[row] + own
    barrier()


@leaf
def factorise_upper(matrix: Array) -> None:
    """Overwrite the upper triangle with the U for which the matrix is UᵀU. Rows are taken whole, to vectorise."""
    size = matrix.shape[0]
    for j in range(size):
        row = matrix[j]
        for block in range(j // 4):
            _subtract_four(row, matrix, 4 * block, j)
        for earlier in range(j - j % 4, j):
            _subtract(row, matrix[earlier], matrix[earlier, j], j)
        barrier()
        reciprocal = 1.0 / math.sqrt(row[j])
        barrier()
        for column in range(j + lane(), size, lanes()):
            row[column] = row[column] * reciprocal
        barrier()


@leaf
def solve_upper(factor: Array, vector: Array) -> None:
    """Overwrite the start of the vector with U⁻¹ times it."""
    size = factor.shape[0]
    for j in range(size - 1, -1, -1):
        known = 0.0
        if j + 1 < size:
            row = factor[j]
            known = dot(row[j + 1 :], vector[j + 1 :], size - j - 1)
        put(vector, j, (vector[j] - known) / factor[j, j])


@leaf
def solve_upper_transposed(factor: Array, vector: Array) -> None:
    """Overwrite the start of the vector with U⁻ᵀ times it."""
    for j in range(factor.shape[0]):
        solved = vector[j] / factor[j, j]
        put(vector, j, solved)
        _subtract(vector, factor[j], solved, j + 1)
        barrier()


@inline
def _subtract(target: Array, source: Array, multiple: float, first: int) -> None:
    for column in range(max(first, 0) + lane(), source.shape[0], lanes()):
        target[column] = target[column] - multiple * source[column]


@inline
def _subtract_four(row: Array, matrix: Array, first: int, j: int) -> None:
    """From row j, its part in four earlier rows at once."""
    one = matrix[first]
    two = matrix[first + 1]
    three = matrix[first + 2]
    four = matrix[first + 3]
    a = one[j]
    b = two[j]
    c = three[j]
    d = four[j]
    for column in range(max(j, 0) + lane(), row.shape[0], lanes()):
        row[column] = row[column] - ((a * one[column] + b * two[column]) + (c * three[column] + d * four[column]))
