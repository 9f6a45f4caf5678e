"""Latent updates, one launch for each column. They stay in double precision, which the tails need."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchbnp.ops.normal.gpu import truncated_normal_quantile
from torchbnp.ops.random.gpu import uniform
from torchbnp.ops.rows import Rows
from torchbnp.ops.runtime.gpu_launch import launch, row_blocks


def update_latents(values: Tensor, rows: Rows, labels: Tensor, means: Tensor, whitening: Tensor, key: Tensor) -> Tensor:
    values, precision = values.clone(memory_format=torch.contiguous_format), whitening.mT @ whitening
    chains, columns, length = values.shape
    tiles, block = row_blocks(length, columns)
    for column in rows.latent_columns:
        launch(
            latents_kernel, chains * tiles, values, rows.lower, rows.upper, rows.group, labels, means, precision, key,
            column, length, columns, len(rows.lower), *means.shape[1:3], **block,
        )  # fmt: skip
    return values


@triton.jit(do_not_specialize=["latent"])
def latents_kernel(
    values: tl.tensor, lower: tl.tensor, upper: tl.tensor, group: tl.tensor, labels: tl.tensor, means: tl.tensor,
    precision: tl.tensor, key: tl.tensor, latent: tl.tensor, length: tl.tensor, columns: tl.tensor,
    data_sets: tl.tensor, mean_groups: tl.tensor, components: tl.tensor, TILE: tl.constexpr, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    program, tiles = tl.program_id(0).to(tl.int64), tl.cdiv(length, TILE)
    chain, row, column = program // tiles, program % tiles * TILE + tl.arange(0, TILE), tl.arange(0, WIDTH)[None, :]
    inside = row < length
    others = inside[:, None] & (column < columns) & (column != latent)
    label, own = tl.load(labels + chain * length + row, inside, 0), tl.load(group + row, inside, 0) % mean_groups
    means += ((chain * mean_groups + own) * components + label) * columns
    precision += ((chain * components + label) * columns + latent) * columns

    residual = tl.load(values + (chain * columns + column) * length + row[:, None], others, 0.0)
    residual -= tl.load(means[:, None] + column, others, 0.0)
    pull, weight = tl.sum(residual * tl.load(precision[:, None] + column, others, 0.0), 1), tl.load(precision + latent)
    centre, inverse_scale = tl.load(means + latent) - pull / weight, tl.sqrt(weight)

    counter = latent.to(tl.int64) * length + row
    bounds = chain % data_sets * columns * length + counter
    low, high = tl.load(lower + bounds, inside, 0.0), tl.load(upper + bounds, inside, 0.0)
    standard = truncated_normal_quantile(
        (low - centre) * inverse_scale, (high - centre) * inverse_scale, uniform(tl.load(key + chain), counter)
    )
    value = tl.minimum(tl.maximum(centre + standard / inverse_scale, low), high)
    tl.store(values + chain * columns * length + counter, value, inside)
