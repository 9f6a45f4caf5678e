"""`DynamicOrdinalKernel.draw_hyperparameters` as one kernel. The lanes share the sums, and the first one draws."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from torchbnp.components.fused_covariances import draw_from_factor, draw_scale_of_many
from torchbnp.components.means import AutoregressiveMeans, MeanHyperparameters
from torchbnp.models.dynamic_ordinal.priors import Prior
from torchbnp.ops.atoms.wishart.fused import draw_one_whitening, rows_of
from torchbnp.ops.primitives.arithmetic.fused import clamp, one_if
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lane_sum, lanes
from torchbnp.ops.primitives.matrices.fused import factorise, set_precision, solve_lower
from torchbnp.ops.primitives.normal.cpu import truncated_normal_quantile
from torchbnp.ops.primitives.random.cpu import following, uniform
from torchbnp.ops.runtime.constants import constant
from torchbnp.ops.runtime.jit import Array, Index, Key, Record, kernel, leaf
from torchbnp.ops.runtime.shares import launch_chains, scratch

# Scratch matrices. "Before" and "after" are an occupied component's means in two successive periods.
SCATTER, BEFORE_BEFORE, BEFORE_AFTER, PRECISION, FACTOR, CROSS = range(6)
BEFORE, AFTER = range(2)  # their totals


class Priors(NamedTuple):
    intercept_mean: Tensor
    intercept_variance: Tensor
    innovation_scale: Tensor
    scale_mean: Tensor
    fixed: Tensor
    none_fixed: Tensor
    innovation_df: float
    df: float
    scale_df: float
    lowest: float  # of Θ's entries
    highest: float


class Drawn(NamedTuple):
    intercept: Tensor
    persistence: Tensor
    whitening: Tensor
    scale: Tensor


def can_fuse(prior: Prior) -> bool:
    means = prior.means
    if not (isinstance(means, AutoregressiveMeans) and isinstance(means.persistence, tuple)):
        return False
    return means.periods > 1 and means.persistence[0] < means.persistence[1]


def draw_hyperparameters(prior: Any, key: Tensor, state: Any) -> tuple[MeanHyperparameters, Tensor]:
    means, covariances, mixture, hyper = prior.means, prior.covariances, state.mixture, state.mean_hyper
    _, _, components, size = mixture.means.shape
    none_fixed = constant((False,) * size, key.device, covariances.fixed.dtype)
    vectors = means.intercept_mean, means.intercept_variance, means.innovation_scale, covariances.scale_mean
    numbers = means.innovation_df, covariances.df, covariances.scale_df, *means.persistence
    priors = Priors(*vectors, covariances.fixed, none_fixed, *map(float, numbers))
    drawn = Drawn(scratch(key, size), scratch(key, size), scratch(key, size, size), scratch(key, size, size))
    work = scratch(key, components), scratch(key, 6, size, size), scratch(key, 2, size)
    given = mixture.allocation.counts, mixture.means, mixture.whitening, hyper.intercept, hyper.persistence
    launch_chains(hyperparameters_kernel, key, priors, *given, *work, drawn, size=components)
    return MeanHyperparameters(drawn.intercept, drawn.persistence, drawn.whitening), drawn.scale


@kernel
def hyperparameters_kernel(
    first: Index, count: int, keys: Array, priors: Record, counts: Array, means: Array, whitening: Array,
    intercept: Array, persistence: Array, all_occupied: Array, all_matrices: Array, all_totals: Array, drawn: Record,
) -> None:  # fmt: skip
    size = means.shape[3]
    for c in range(first, first + count):
        occupied = all_occupied[c]
        matrices = all_matrices[c]
        clusters = 0.0
        for k in range(lane(), occupied.shape[0], lanes()):
            occupied[k] = min(rows_of(counts[c], k), 1.0)
            clusters += occupied[k]
        steps = lane_sum(clusters) * float(means.shape[1] - 1)
        for entry in range(lane(), size * size, lanes()):
            _set_sums(
                entry // size, entry % size, occupied, means[c], intercept[c], persistence[c], matrices, all_totals[c]
            )
        barrier()
        if lane() == 0:
            for i in range(size):
                matrices[SCATTER, i, i] += priors.innovation_scale[i]
                drawn.persistence[c, i] = persistence[c, i]
            df = priors.innovation_df + steps
            draw_one_whitening(keys[c], df, matrices[SCATTER], priors.none_fixed, drawn.whitening[c])
            set_precision(drawn.whitening[c], matrices[PRECISION], size)
            _whiten_intercept(steps, priors, all_totals[c], matrices, drawn.intercept[c])
            _draw_persistence(following(keys[c], 1), priors, matrices, drawn.intercept[c], drawn.persistence[c])
            for i in range(size):
                for j in range(size):
                    drawn.intercept[c, i] -= matrices[CROSS, j, i] * drawn.persistence[c, j]
            draw_from_factor(following(keys[c], 2), matrices[FACTOR], drawn.intercept[c], size)
            draw_scale_of_many(
                following(keys[c], 3), occupied, whitening[c], priors.df, priors.scale_df, priors.scale_mean,
                priors.fixed, matrices[SCATTER], matrices[FACTOR], drawn.scale[c],
            )  # fmt: skip


@leaf
def _set_sums(
    i: int, j: int, occupied: Array, means: Array, intercept: Array, persistence: Array, matrices: Array, totals: Array
) -> None:
    """Over the occupied components' steps. SCATTER is that of the innovations, after − m − Θ × before."""
    scatter = 0.0
    before_before = 0.0
    before_after = 0.0
    before = 0.0
    after = 0.0
    for k in range(occupied.shape[0]):
        for t in range(1, means.shape[0] if occupied[k] > 0.0 else 1):
            first = means[t, k, i] - intercept[i] - persistence[i] * means[t - 1, k, i]
            second = means[t, k, j] - intercept[j] - persistence[j] * means[t - 1, k, j]
            scatter += first * second
            before_before += means[t - 1, k, i] * means[t - 1, k, j]
            before_after += means[t - 1, k, i] * means[t, k, j]
            before += means[t - 1, k, i]
            after += means[t, k, i]
    matrices[SCATTER, i, j] = scatter
    matrices[BEFORE_BEFORE, i, j] = before_before
    matrices[BEFORE_AFTER, i, j] = before_after
    if j == 0:
        totals[BEFORE, i] = before
        totals[AFTER, i] = after


@leaf
def _whiten_intercept(steps: float, priors: Record, totals: Array, matrices: Array, shift: Array) -> None:
    """FACTOR is that of m's precision. m's shift, and row j of CROSS, its link to Θ_j, are divided by it."""
    size = shift.shape[0]
    for i in range(size):
        shift[i] = priors.intercept_mean[i] / priors.intercept_variance[i]
        for j in range(size):
            shift[i] += matrices[PRECISION, i, j] * totals[AFTER, j]
            matrices[FACTOR, i, j] = one_if(i == j) / priors.intercept_variance[i] + steps * matrices[PRECISION, i, j]
            matrices[CROSS, j, i] = matrices[PRECISION, i, j] * totals[BEFORE, j]
    factorise(matrices[FACTOR], size)
    solve_lower(matrices[FACTOR], shift, size)
    for j in range(size):
        solve_lower(matrices[FACTOR], matrices[CROSS, j], size)


@leaf
def _draw_persistence(key: Key, priors: Record, matrices: Array, shift: Array, persistence: Array) -> None:
    """Each entry of Θ given the others, with m integrated out, from its normal within the prior's bounds."""
    size = shift.shape[0]
    for i in range(size):
        pull = 0.0
        own = 0.0
        for j in range(size):
            precision = matrices[PRECISION, i, j] * matrices[BEFORE_BEFORE, i, j]
            for inner in range(size):
                precision -= matrices[CROSS, i, inner] * matrices[CROSS, j, inner]
            pull += matrices[PRECISION, i, j] * matrices[BEFORE_AFTER, i, j] - matrices[CROSS, i, j] * shift[j]
            pull -= precision * persistence[j] if j != i else 0.0
            own = precision if j == i else own
        centre = pull / own
        root = math.sqrt(own)
        standard = truncated_normal_quantile(
            (priors.lowest - centre) * root, (priors.highest - centre) * root, uniform(key, i)
        )
        persistence[i] = clamp(centre + standard / root, priors.lowest, priors.highest)
