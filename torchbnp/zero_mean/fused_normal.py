"""`NormalLaw` within a `fused` kernel."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.components.fused_covariances import draw_scale
from torchbnp.ops.atoms.wishart.fused import draw_one_whitening
from torchbnp.ops.primitives.lanes.cpu import barrier, dot, lane, lanes
from torchbnp.ops.primitives.random.cpu import following
from torchbnp.ops.runtime.jit import Array, Key, Record, leaf
from torchbnp.zero_mean.base import NormalLaw, ZeroMeanLaw, ZeroMeanState

WHITENING, SCALE, PRECISION, SPARE = range(4)


class Normal(NamedTuple):
    matrices: Tensor  # (chain, matrix, column, column)
    df: float
    scale_df: float
    scale_mean: Tensor
    fixed: Tensor


def packed(law: ZeroMeanLaw, mix: ZeroMeanState) -> Normal:
    """For any other law, one that only holds its place in a kernel's arguments."""
    if not isinstance(law, NormalLaw):
        ones = mix.whitening.new_ones(len(mix.whitening), 4, 1, 1)
        return Normal(ones, 1.0, 1.0, ones[0, 0, 0], ones[0, 0, 0] < 0)
    prior, scale = law.covariances, mix.hyper["scale"]
    matrices = torch.stack([mix.whitening[:, 0], scale, scale, scale], 1)
    return Normal(matrices, float(prior.df), float(prior.scale_df), prior.scale_mean, prior.fixed)


def unpacked(old: ZeroMeanState, mix: Normal, rows: int) -> ZeroMeanState:
    whitening, scale = mix.matrices[:, WHITENING, None], mix.matrices[:, SCALE]
    return replace(old, whitening=whitening, hyper={"scale": scale}, counts=torch.full_like(old.counts, rows))


@leaf
def update(key: Key, mix: Record, c: int, values: Array) -> Key:
    """values: (column, row)."""
    own = mix.matrices[c]
    barrier()
    if lane() == 0:
        draw_scale(key, mix.df, mix.scale_df, mix.scale_mean, own[WHITENING], own[PRECISION], own[SPARE], own[SCALE])
    for i in range(own.shape[1]):
        for j in range(i + 1):
            scatter = dot(values[i], values[j], values.shape[1])
            if lane() == 0:
                own[SPARE, i, j] = own[SCALE, i, j] + scatter
    if lane() == 0:
        df = mix.df + float(values.shape[1])
        draw_one_whitening(following(key, 2), df, own[SPARE], mix.fixed, own[WHITENING])
    barrier()
    return following(key, 3)


@leaf
def log_densities(mix: Record, c: int, values: Array, result: Array) -> None:
    """Up to a constant. A lane gets the entries that are its own."""
    whitening = mix.matrices[c, WHITENING]
    barrier()
    for row in range(lane(), values.shape[1], lanes()):
        total = 0.0
        for i in range(whitening.shape[0]):
            whitened = 0.0
            for j in range(i + 1):
                whitened += whitening[i, j] * values[j, row]
            total += whitened**2
        result[row] = -0.5 * total
