"""A split-merge proposal's three groups of rows, within a kernel: their sums, their atoms and their evidence."""

import math
from typing import NamedTuple

from torch import Tensor

from torchbnp.ops.atoms.wishart.fused import draw_whitening_among, factorise_sum
from torchbnp.ops.primitives.arithmetic.fused import one_if
from torchbnp.ops.primitives.lanes.cpu import barrier, dot, lane, lanes
from torchbnp.ops.primitives.lanes.fused import total_of
from torchbnp.ops.primitives.matrices.fused import copy_matrix, factorise, set_precision, solve_lower, solve_transposed
from torchbnp.ops.primitives.random.cpu import following, normal
from torchbnp.ops.runtime.jit import Array, Key, Record, leaf


class Base(NamedTuple):
    """μ ~ N(centre, spread + looseness × Σ) and Σ ~ InverseWishart(df, scale)."""

    centre: Tensor
    spread: Tensor
    looseness: Tensor
    scale: Tensor
    fixed: Tensor
    df: float


class Groups(NamedTuple):
    """Each is (chain, group, ...). From `factor` on they are scratch."""

    counts: Tensor
    centres: Tensor
    scatter: Tensor  # about the centres
    means: Tensor
    whitening: Tensor
    factor: Tensor
    spread: Tensor
    noise: Tensor
    root: Tensor
    vectors: Tensor


@leaf
def summarise(values: Array, shares: Array, work: Array, groups: Record, c: int, group: int) -> None:
    length = shares.shape[0]
    count = total_of(shares, length)
    for i in range(values.shape[0]):
        centre = dot(shares, values[i], length) / count
        for row in range(lane(), length, lanes()):
            work[row] = shares[row] * (values[i, row] - centre)
        for j in range(i + 1):
            product = dot(work, values[j], length)  # the work sums to zero, so these values need no centring
            if lane() == 0:
                groups.scatter[c, group, i, j] = product
                groups.scatter[c, group, j, i] = product
        if lane() == 0:
            groups.centres[c, group, i] = centre
            groups.counts[c, group] = count
    barrier()


@leaf
def draw_group(key: Key, is_new: bool, base: Record, groups: Record, c: int, group: int) -> float:
    """By one lane: its whitening if it `is_new`, and then its mean. Returns its evidence, and takes three keys."""
    size = base.centre.shape[1]
    count = groups.counts[c, group]
    scatter = groups.scatter[c, group]
    factor = groups.factor[c, group]
    if is_new:
        for i in range(size):
            for j in range(size):
                factor[i, j] = base.scale[c, i, j] + scatter[i, j]
        draw_whitening_among(key, group, 3, base.df + count - 1.0, factor, base.fixed, groups.whitening[c, group])
    factorise_sum(base.scale[c], scatter, factor, size)
    evidence = _log_normaliser(base.df + count - 1.0, factor, base.fixed) - float(size) / 2.0 * math.log(count)
    copy_matrix(base.scale[c], factor, size)
    factorise(factor, size)
    evidence -= _log_normaliser(base.df, factor, base.fixed)

    spread = groups.spread[c, group]
    noise = groups.noise[c, group]
    _set_covariance(groups.whitening[c, group], factor, groups.root[c, group], noise)
    for i in range(size):
        for j in range(size):
            spread[i, j] = base.spread[c, i, j] + base.looseness[c] * noise[i, j]
            noise[i, j] = noise[i, j] / count
    factorise_sum(spread, noise, factor, size)
    gap = groups.vectors[c, group, 0]
    for i in range(size):
        gap[i] = groups.centres[c, group, i] - base.centre[c, i]
    solve_lower(factor, gap, size)
    for i in range(size):
        evidence += math.log(factor[i, i]) - gap[i] ** 2 / 2.0
    _draw_mean(following(key, 1), base.centre[c], groups, c, group)
    return evidence


@leaf
def _log_normaliser(df: float, factor: Array, fixed: Array) -> float:
    """`CovariancePrior._log_normaliser`, from the scale's factor."""
    total = 0.0
    for i in range(factor.shape[0]):
        later = float(factor.shape[0] - 1 - i)
        log_root = -math.log(factor[i, i])
        free = math.lgamma((df - later) / 2.0) + (df - later) * (math.log(2.0) / 2.0 - log_root)
        total += (-0.5 / factor[i, i] ** 2 if fixed[i] else free) - later * log_root
    return total


@leaf
def _set_covariance(whitening: Array, triangle: Array, inverse: Array, covariance: Array) -> None:
    """W⁻¹W⁻ᵀ."""
    size = whitening.shape[0]
    copy_matrix(whitening, triangle, size)
    for i in range(size):
        triangle[i, i] = 1.0 / whitening[i, i]  # as the solve takes it
    for j in range(size):
        for i in range(size):
            inverse[j, i] = one_if(i == j)
        solve_lower(triangle, inverse[j], size)
    set_precision(inverse, covariance, size)


@leaf
def _draw_mean(key: Key, centre: Array, groups: Record, c: int, group: int) -> None:
    """By Matheron's rule."""
    size = centre.shape[0]
    mean = groups.means[c, group]
    missed = groups.vectors[c, group, 1]
    _set_deviation(key, group * size, groups.spread[c, group], groups.root[c, group], mean)
    _set_deviation(following(key, 1), group * size, groups.noise[c, group], groups.root[c, group], missed)
    for i in range(size):
        mean[i] += centre[i]
        missed[i] = groups.centres[c, group, i] - mean[i] - missed[i]
    solve_lower(groups.factor[c, group], missed, size)
    solve_transposed(groups.factor[c, group], missed, size)
    for i in range(size):
        for j in range(size):
            mean[i] += groups.spread[c, group, i, j] * missed[j]


@leaf
def _set_deviation(key: Key, start: int, covariance: Array, root: Array, deviation: Array) -> None:
    """A draw from N(0, covariance)."""
    size = deviation.shape[0]
    copy_matrix(covariance, root, size)
    factorise(root, size)
    for i in range(size):
        deviation[i] = normal(key, start + i) / root[i, i]
        for j in range(i):
            deviation[i] += root[i, j] * normal(key, start + j)
