"""Each block at its own size, for several chains at once: the blocks are too small for their own loops to vectorise."""

import math

import numpy as np
from torch import Tensor

from torchbnp.models.curves.ops.blocks.reference import Blocks
from torchbnp.ops.primitives.arithmetic.double import exp, log
from torchbnp.ops.runtime.jit import Array, inline, joining_kernel, leaf, vectorise
from torchbnp.ops.runtime.shares import empty, launch_on_host

NEGLIGIBLE = 40.0  # an exponent at which a correlation is below the rounding of the diagonal
WIDTH = 4  # chains; in the scratch arrays they vary fastest


def block_grams(rates: Tensor, nugget: Tensor, columns: Tensor, blocks: Blocks) -> tuple[Tensor, Tensor]:
    size = columns.shape[2]
    grams, log_determinants = empty(*rates.shape[:2], size, size), empty(*rates.shape[:2])
    layout = _layout(blocks)
    launch_on_host(gram_kernel, rates, nugget, columns, *layout, grams, log_determinants, repeats=4, together=WIDTH)
    return grams, log_determinants


def share_grams(rates: Array, nugget: Array, columns: Array, blocks: Blocks) -> tuple[Array, Array]:
    """The same for a share of the chains. The GPU has its namesake."""
    size = columns.shape[2]
    grams, log_determinants = np.empty((*rates.shape[:2], size, size)), np.empty(rates.shape[:2])
    gram_kernel(rates, nugget, columns, *_layout(blocks), grams, log_determinants)
    return grams, log_determinants


def _layout(blocks: Blocks) -> list[Array]:
    return [each.numpy() for each in (blocks.spans, blocks.points, blocks.cells, blocks.caps)]


@joining_kernel
def gram_kernel(
    rates: Array, nugget: Array, columns: Array, spans: Array, points: Array, cells: Array, caps: Array,
    grams: Array, log_determinants: Array,
) -> None:  # fmt: skip
    """Each copy's columns stand below the correlations as further rows, which the factorisation whitens."""
    (chains, subjects, _), size = rates.shape, columns.shape[2]
    most = 0
    for b in range(len(spans)):
        most = max(most, spans[b, 2] * (spans[b, 2] + spans[b, 4] * size))
    factor, own_rates = np.empty(most * WIDTH), np.empty((subjects, len(caps), WIDTH))
    values, shares = np.empty((columns.shape[1], size, WIDTH)), np.empty(WIDTH)
    sums = np.empty((subjects, size * size + 1, WIDTH))
    for start in range(0, chains, WIDTH):
        for slot in range(WIDTH):
            c = min(start + slot, chains - 1)
            shares[slot] = 1 - nugget[c]
            _set_slot(rates[c], slot, own_rates)
            _set_slot(columns[c % len(columns)], slot, values)
        sums.fill(0.0)
        for b in range(len(spans)):
            subject, first, count, cell, copies = spans[b, 0], spans[b, 1], spans[b, 2], spans[b, 3], spans[b, 4]
            _fill(points[first:], cells[cell:], count, copies, own_rates[subject], caps, shares, values, factor)
            _factorise(factor, count, count + copies * size)
            _add_sums(factor, count, copies, size, sums[subject])
        for c in range(start, min(start + WIDTH, chains)):
            for subject in range(subjects):
                log_determinants[c, subject] = sums[subject, size * size, c - start]
                for i in range(size):
                    for j in range(size):
                        grams[c, subject, i, j] = sums[subject, max(i, j) * size + min(i, j), c - start]


@leaf
def _set_slot(source: Array, slot: int, target: Array) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j, slot] = source[i, j]


@leaf
def _fill(
    points: Array, cells: Array, count: int, copies: int, rates: Array, caps: Array, shares: Array, values: Array,
    factor: Array,
) -> None:  # fmt: skip
    """Row after row, each of `count` entries. Unsigned indices need no test for wrapping."""
    vectorise()
    for i in range(count):
        row = factor[i * count * WIDTH :]
        for index in range(i * WIDTH):
            row[index] = 0.0
        for d in range(len(caps)):
            for j in range(i):
                square = min((points[i, d] - points[j, d]) ** 2, caps[d])
                for slot in range(WIDTH):
                    row[np.uint64(j * WIDTH + slot)] += rates[d, slot] * square
        for index in range(i * WIDTH):
            row[index] = 0.0 if row[index] > NEGLIGIBLE else exp(-row[index])
        for j in range(i):
            for slot in range(WIDTH):
                row[np.uint64(j * WIDTH + slot)] *= shares[slot]
    size = values.shape[1]
    for j in range(count):
        for copy in range(copies):
            cell = np.uint64(cells[j * copies + copy])
            for k in range(size):
                place = ((count + copy * size + k) * count + j) * WIDTH
                for slot in range(WIDTH):
                    factor[np.uint64(place + slot)] = values[cell, k, slot]


@leaf
def _factorise(factor: Array, count: int, height: int) -> None:
    """A column at a time, with the reciprocals on the diagonal."""
    for j in range(count):
        pivot = j * count * WIDTH
        diagonal = pivot + j * WIDTH
        one, two, three, four = _products(factor, pivot, pivot, j)
        scales = 1 / math.sqrt(1 - one), 1 / math.sqrt(1 - two), 1 / math.sqrt(1 - three), 1 / math.sqrt(1 - four)
        for slot in range(WIDTH):
            factor[np.uint64(diagonal + slot)] = scales[slot]
        for i in range(j + 1, height):
            place = (i * count + j) * WIDTH
            products = _products(factor, i * count * WIDTH, pivot, j)
            for slot in range(WIDTH):
                factor[np.uint64(place + slot)] = (factor[np.uint64(place + slot)] - products[slot]) * scales[slot]


@inline
def _products(factor: Array, first: int, second: int, length: int) -> tuple[float, ...]:
    """Of two rows' first entries, for each of the chains."""
    at = np.uint64
    one, two, three, four = 0.0, 0.0, 0.0, 0.0
    for index in range(length):
        own, other = first + index * WIDTH, second + index * WIDTH
        one += factor[at(own)] * factor[at(other)]
        two += factor[at(own + 1)] * factor[at(other + 1)]
        three += factor[at(own + 2)] * factor[at(other + 2)]
        four += factor[at(own + 3)] * factor[at(other + 3)]
    return one, two, three, four


@leaf
def _add_sums(factor: Array, count: int, copies: int, size: int, sums: Array) -> None:
    """The Gram matrix's lower triangle, and then the log determinant."""
    vectorise()
    for j in range(count):
        for slot in range(WIDTH):
            sums[size * size, slot] -= 2 * copies * log(factor[np.uint64((j * count + j) * WIDTH + slot)])
    for copy in range(copies):
        for a in range(size):
            first = (count + copy * size + a) * count * WIDTH
            for b in range(a + 1):
                products = _products(factor, first, (count + copy * size + b) * count * WIDTH, count)
                for slot in range(WIDTH):
                    sums[a * size + b, slot] += products[slot]
