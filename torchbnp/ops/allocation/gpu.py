"""Allocation and the mixture's log density. Each row's densities are computed twice rather than stored."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchbnp.ops.allocation.reference import Allocation, from_sums, log_determinant
from torchbnp.ops.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.ops.random.gpu import uniform
from torchbnp.ops.rows import Rows
from torchbnp.ops.runtime.dispatch import row_dtype
from torchbnp.ops.runtime.gpu_launch import launch, row_blocks

ROWS_PER_PART, MOST_PARTS = 2048, 64  # a group's sums are taken in parts, which are then added in a fixed order
SUM_BLOCK = {"TILE": 64, "BLOCK": 32}  # rows and components


def allocate(
    values: Tensor, rows: Rows, log_weights: Tensor, means: Tensor, whitening: Tensor, key: Tensor,
    previous: Tensor | None = None,
) -> Allocation:  # fmt: skip
    return tally(values, rows, _assign(values, rows.group, log_weights, means, whitening, key, previous)[1], means)


def assign(values: Tensor, log_weights: Tensor, means: Tensor, whitening: Tensor, key: Tensor) -> tuple[Tensor, Tensor]:
    group = key.new_zeros(values.shape[2])
    return _assign(values, group, log_weights[:, None], means[:, None], whitening, key)


def tally(values: Tensor, rows: Rows, labels: Tensor, means: Tensor) -> Allocation:
    (chains, columns, length), groups, components = values.shape, len(rows.offsets) - 1, means.shape[2]
    longest = max(last - first for first, last in zip(rows.offsets, rows.offsets[1:], strict=False))
    parts, blocks = min(MOST_PARTS, longest // ROWS_PER_PART + 1), triton.cdiv(components, SUM_BLOCK["BLOCK"])
    offsets = torch.searchsorted(rows.group, torch.arange(groups + 1, device=values.device))
    pairs = torch.tril_indices(columns + 1, columns + 1, device=values.device)  # column 0 stands for a constant 1
    products = pairs.shape[1]
    sums = values.new_empty(chains, groups, parts, products, components)
    launch(
        sums_kernel, chains * groups * parts * products * blocks, values, labels, offsets, pairs, sums,
        length, columns, groups, parts, products, components, **SUM_BLOCK,
    )  # fmt: skip
    table = values.new_empty(chains, groups, components, columns + 1, columns + 1)
    table[..., pairs[0], pairs[1]] = table[..., pairs[1], pairs[0]] = sums.sum(2).mT
    return from_sums(labels, torch.cat([table[..., 0], table[..., 1:, 1:].flatten(-2)], -1), means)


def _assign(
    values: Tensor, group: Tensor, log_weights: Tensor, means: Tensor, whitening: Tensor, key: Tensor,
    previous: Tensor | None = None,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    (chains, columns, length), (groups, components) = values.shape, log_weights.shape[1:]
    peaks = log_weights + log_determinant(whitening)[:, None] - columns * LOG_ROOT_TWO_PI
    labels = key.new_full((chains, length), -1) if previous is None else previous.contiguous().clone()
    result, (tiles, block) = (values.new_empty(chains, length), labels), row_blocks(length, columns)
    launch(
        assignment_kernel, chains * tiles, values, group, *(each.to(row_dtype()) for each in (peaks, means, whitening)),
        key, *result, length, columns, groups, means.shape[1], components, **block,
    )  # fmt: skip
    return result


@triton.jit
def assignment_kernel(
    values: tl.tensor, group: tl.tensor, peaks: tl.tensor, means: tl.tensor, whitening: tl.tensor, key: tl.tensor,
    log_density: tl.tensor, labels: tl.tensor, length: tl.tensor, columns: tl.tensor, groups: tl.tensor,
    mean_groups: tl.tensor, components: tl.tensor, TILE: tl.constexpr, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    program, tiles = tl.program_id(0).to(tl.int64), tl.cdiv(length, TILE)
    chain, row, column = program // tiles, program % tiles * TILE + tl.arange(0, TILE), tl.arange(0, WIDTH)[None, :]
    inside, real = row < length, column < columns
    tile = tl.load(values + (chain * columns + column) * length + row[:, None], inside[:, None] & real, 0.0)
    tile = tile.to(peaks.dtype.element_ty)
    own = tl.load(group + row, inside, 0)
    peaks += (chain * groups + own) * components
    means += ((chain * mean_groups + own % mean_groups) * components * columns)[:, None] + column
    whitening += chain * components * columns * columns + column

    previous = tl.load(labels + chain * length + row, inside, -1)  # −1 asks for a plain draw, not an antithetic one
    chance = uniform(tl.load(key + chain), row).to(tile.dtype)
    total, mirrored = tl.zeros([TILE], tile.dtype), tl.zeros([TILE], tile.dtype)
    largest = total - 1e30  # finite, so that a weight of zero subtracts no infinity from itself
    for k in range(components):
        exponent = _exponent(tile, peaks, means, whitening, real, k, columns)
        higher = tl.maximum(largest, exponent)
        shrink, term = tl.exp(largest - higher), tl.exp(exponent - higher)
        total = total * shrink + term
        mirrored = mirrored * shrink + term * tl.where(k == previous, 1 - chance, (k > previous).to(tile.dtype))
        largest = higher

    # The last component of any weight that starts below the target, which rounding cannot push out of range.
    target = tl.where(previous < 0, chance * total, tl.maximum(mirrored, 1e-30))
    reached = tl.zeros([TILE], tile.dtype)
    chosen = tl.zeros([TILE], tl.int32)
    for k in range(components):
        mass = tl.exp(_exponent(tile, peaks, means, whitening, real, k, columns) - largest)
        chosen = tl.where((reached < target) & (mass > 0), k, chosen)
        reached += mass
    tl.store(log_density + chain * length + row, largest + tl.log(total), inside)
    tl.store(labels + chain * length + row, chosen, inside)


@triton.jit
def _exponent(
    tile: tl.tensor, peaks: tl.tensor, means: tl.tensor, whitening: tl.tensor, real: tl.tensor, k: tl.tensor,
    columns: tl.tensor,
) -> tl.tensor:  # fmt: skip
    first = tl.cast(k, tl.int64) * columns
    residual, exponent = tile - tl.load(means + first, real, 0.0), tl.load(peaks + k)
    for i in range(columns):
        whitened = tl.sum(residual * tl.load(whitening + (first + i) * columns, real, 0.0), 1)
        exponent -= 0.5 * whitened * whitened
    return exponent


@triton.jit
def sums_kernel(
    values: tl.tensor, labels: tl.tensor, offsets: tl.tensor, pairs: tl.tensor, sums: tl.tensor, length: tl.tensor,
    columns: tl.tensor, groups: tl.tensor, parts: tl.tensor, products: tl.tensor, components: tl.tensor,
    TILE: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """One product of two columns, summed over one part of a group, for a block of components."""
    program, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(components, BLOCK)
    line, component = program // blocks, program % blocks * BLOCK + tl.arange(0, BLOCK)
    product, part, batch = line % products, line // products % parts, line // products // parts
    chain, group = batch // groups, batch % groups
    i, j = tl.load(pairs + product), tl.load(pairs + products + product)
    first, last = tl.load(offsets + group), tl.load(offsets + group + 1)
    first_end, second_end = last * tl.minimum(i, 1), last * tl.minimum(j, 1)  # the constant column reads no rows
    total = tl.zeros([TILE, BLOCK], tl.float64)
    for start in range(first + part * TILE, last, parts * TILE):
        row = start + tl.arange(0, TILE).to(tl.int64)
        inside, place = row < last, values + (chain * columns - 1) * length + row
        term = tl.load(place + i * length, row < first_end, 1.0) * tl.load(place + j * length, row < second_end, 1.0)
        label = tl.load(labels + chain * length + row, inside, -1)
        total += tl.where(label[:, None] == component[None, :], term[:, None], 0.0)
    tl.store(sums + line * components + component, tl.sum(total, 0), component < components)
