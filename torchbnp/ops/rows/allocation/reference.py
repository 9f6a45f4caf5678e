"""Allocating rows to normal components, with the components' sufficient statistics."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.ops.primitives.random.reference import uniforms
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.dispatch import op, row_dtype

CELLS_PER_CHUNK = 2**22  # bounds the (chain, row, component) array that the reference stores
TINY = 1e-30  # a target of 0 could choose a component of no weight


class Allocation(NamedTuple):
    labels: Tensor  # (chain, row)
    counts: Tensor  # (chain, group, component)
    totals: Tensor  # (chain, group, component, column): sums of the values
    scatter: Tensor  # (chain, component, column, column): sums of squares about the means passed in


@op
def allocate(
    values: Tensor, rows: Rows, log_weights: Tensor, means: Tensor, whitening: Tensor, key: Tensor,
    previous: Tensor | None = None,
) -> Allocation:  # fmt: skip
    """Draw each row's component with probability ∝ weight × normal density, and sum the statistics.

    values: (chain, column, row). log_weights: (chain, group, component). means: (chain, group or 1, component,
    column). whitening: (chain, component, column, column), the inverse of each covariance's lower Cholesky factor.

    Given the `previous` labels the draw is antithetic: a point is drawn within the previous label's part of the
    cumulative probabilities, and the new label is the one whose part holds its mirror image.
    """
    chains, groups, components = log_weights.shape
    means = means.expand(-1, groups, -1, -1)
    precision = whitening.mT @ whitening
    linear = torch.einsum("ckij,cgkj->cgki", precision, means)
    constant = log_weights + log_determinant(whitening)[:, None] - 0.5 * (linear * means).sum(-1)
    quadratic = (-0.5 * precision).flatten(-2)[:, None].expand(-1, groups, -1, -1)
    natural = torch.cat([constant[..., None], linear, quadratic], -1)

    uniform = uniforms(key, values.shape[-1]).to(values.dtype)
    labels = torch.empty_like(uniform, dtype=torch.int64)
    sums = torch.zeros_like(natural)
    step = max(1, CELLS_PER_CHUNK // (chains * max(components, natural.shape[-1])))
    for group, (first, last) in enumerate(pairwise(rows.offsets)):
        for start in range(first, last, step):
            chunk = slice(start, min(start + step, last))
            features = _quadratic_features(values[..., chunk])
            if row_dtype() == values.dtype:
                log_joint = natural[:, group] @ features
            else:  # the expanded square would cancel away single precision's digits
                log_joint = _log_joint(values[..., chunk], log_weights[:, group], means[:, group], whitening)
            own = None if previous is None else previous[:, chunk]
            labels[:, chunk] = chosen = _choose(log_joint, uniform[:, chunk], own)
            # A product rather than scatter_add, whose order of summation is not repeatable on CUDA.
            members = torch.zeros_like(log_joint, dtype=values.dtype).scatter_(1, chosen[:, None], 1.0)
            sums[:, group] += members @ features.mT

    return from_sums(labels, sums, means)


@op
def assign(values: Tensor, log_weights: Tensor, means: Tensor, whitening: Tensor, key: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's log density under the mixture, and a draw of its component, both (chain, row).

    As for `allocate`, but with no group axis.
    """
    uniform, parts = uniforms(key, values.shape[2]).to(values.dtype), []
    step = max(1, CELLS_PER_CHUNK // means.numel())
    for chunk, targets in zip(values.split(step, 2), uniform.split(step, 1), strict=True):
        log_joint = _log_joint(chunk, log_weights, means, whitening)
        parts.append((log_joint.logsumexp(1).to(values.dtype), _choose(log_joint, targets)))
    log_density, labels = (torch.cat(part, 1) for part in zip(*parts, strict=True))
    return log_density, labels


def log_densities(values: Tensor, log_weights: Tensor, means: Tensor, whitening: Tensor) -> Tensor:
    """`assign` without its draw."""
    return assign(values, log_weights, means, whitening, values.new_zeros(len(values), dtype=torch.int64))[0]


@op
def tally(values: Tensor, rows: Rows, labels: Tensor, means: Tensor) -> Allocation:
    """The statistics of given labels."""
    chain, features = torch.arange(len(labels), device=labels.device)[:, None], _quadratic_features(values[..., :0])
    sums = values.new_zeros(len(labels), len(rows.offsets) - 1, means.shape[2], features.shape[1])
    step = max(1, CELLS_PER_CHUNK // features.shape[:2].numel())
    for chunk, group, own in zip(values.split(step, 2), rows.group.split(step), labels.split(step, 1), strict=True):
        sums.index_put_((chain, group, own), _quadratic_features(chunk).mT, accumulate=True)
    return from_sums(labels, sums, means)


def from_sums(labels: Tensor, sums: Tensor, means: Tensor) -> Allocation:
    """sums: of 1, the values and their products, (chain, group, component, feature)."""
    columns = means.shape[-1]
    counts, totals = sums[..., 0].contiguous(), sums[..., 1 : 1 + columns].contiguous()
    squares = sums[..., 1 + columns :].sum(1).unflatten(-1, (columns, columns))
    cross = torch.einsum("cgki,cgkj->ckij", totals - 0.5 * counts[..., None] * means, means)
    return Allocation(labels, counts, totals, squares - cross - cross.mT)


def log_determinant(triangular: Tensor) -> Tensor:
    return triangular.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def _log_joint(values: Tensor, log_weights: Tensor, means: Tensor, whitening: Tensor) -> Tensor:
    """(chain, component, row)."""
    peaks = log_weights + log_determinant(whitening) - values.shape[1] * LOG_ROOT_TWO_PI
    values, peaks, means, whitening = (each.to(row_dtype()) for each in (values, peaks, means, whitening))
    return peaks[..., None] - 0.5 * (whitening @ (values[:, None] - means[..., None])).square().sum(2)


def _choose(log_joint: Tensor, uniform: Tensor, previous: Tensor | None = None) -> Tensor:
    cumulative = log_joint.softmax(1).cumsum(1)
    total = cumulative[:, -1]
    target = uniform * total if previous is None else mirrored(cumulative, previous, uniform).clamp(min=TINY)
    return (cumulative < target[:, None]).sum(1)


def mirrored(cumulative: Tensor, previous: Tensor, uniform: Tensor) -> Tensor:
    ends = torch.nn.functional.pad(cumulative, (0, 0, 1, 0))
    lower, upper = (ends.gather(1, previous[:, None] + step)[:, 0] for step in (0, 1))
    return cumulative[:, -1] - (lower + uniform * (upper - lower))


def _quadratic_features(values: Tensor) -> Tensor:
    products = (values[:, :, None] * values[:, None]).flatten(1, 2)
    return torch.cat([torch.ones_like(values[:, :1]), values, products], 1)
