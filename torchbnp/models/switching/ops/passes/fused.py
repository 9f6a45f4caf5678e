"""Gibbs passes with beta sticks, which also draw the covariances' scale and the concentration."""

import math
from typing import Any

import torch
from torch import Tensor

from torchbnp.models.switching.ops.passes.reference import Hyperpriors, StaticPassState
from torchbnp.ops.atoms.paths.reference import PathPrior
from torchbnp.ops.atoms.wishart.fused import draw_one_whitening
from torchbnp.ops.atoms.wishart.reference import WhiteningPrior
from torchbnp.ops.passes.fused_order import reorder_chain, reorder_work
from torchbnp.ops.passes.gibbs import GibbsPasses, NormalMixture, PassKeys
from torchbnp.ops.primitives.arithmetic.fused import log_add
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lane_max, lane_sum, lanes
from torchbnp.ops.primitives.matrices.fused import set_precision
from torchbnp.ops.primitives.random.fused import chi_square
from torchbnp.ops.rows.allocation.reference import Allocation
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.constants import integers
from torchbnp.ops.runtime.jit import MOST_UNROLLED, Array, Columns, Index, Key, kernel, leaf
from torchbnp.ops.runtime.shares import Share, copy_of, in_shares
from torchbnp.ops.weights.beta_sticks.fused import LEFT, TAKEN, break_shares, draw_shares

SCALE_KEY, CONCENTRATION_KEY, WEIGHTS_KEY = 1, 4, 5
RATE, ROOT = range(2)  # spare matrices


def static_passes(
    keys: Tensor, values: Tensor, lengths: Tensor, mixtures: StaticPassState, means_prior: PathPrior, prior: Hyperpriors
) -> StaticPassState:
    _, size, length = values.shape
    if size > MOST_UNROLLED:
        return NotImplemented
    state = StaticPassState(*map(copy_of, mixtures))
    rows = Rows(values, values, integers((0,), keys.device, torch.int64).expand(length), (0, length), ())
    none_fixed = integers(((0,) * size,), keys.device, torch.bool)
    arguments = keys, rows, lengths, state, means_prior, prior, none_fixed
    in_shares(lambda *own: StaticPasses(*own).run(), *arguments, repeats=keys.shape[1])
    return state


class StaticPasses(GibbsPasses):
    """The reference's passes begin with the labels, so each one here ends with those of the next."""

    slots = PassKeys(covariances=2, means=3, latents=0, labels=0)

    def __init__(
        self, share: Share, keys: Any, rows: Rows, lengths: Any, state: StaticPassState, means_prior: PathPrior,
        prior: Hyperpriors, none_fixed: Any,
    ) -> None:  # fmt: skip
        _, components, size = state.means.shape
        allocation = Allocation(
            labels=share.empty(rows.offsets[-1], dtype=int),
            counts=share.empty(1, components),
            totals=share.empty(1, components, size),
            scatter=share.empty(components, size, size),
        )
        covariances = WhiteningPrior(float(prior.df), state.scale, none_fixed)
        mixture = NormalMixture(
            state.log_weights[:, None], state.means[:, None], state.whitening, share.own(rows.lower), allocation,
            means_prior, covariances,
        )  # fmt: skip
        super().__init__(share, keys, rows, mixture, lengths)
        self.state = state
        self.prior = prior
        self.spare = share.scratch(2, size, size)
        self.shares = share.scratch(2, components)
        self.for_reordering = reorder_work(share, 1, components, size)
        super().draw_labels(0)

    def draw_atoms(self, index: int) -> None:
        state, prior = self.state, self.prior
        shape, rate = prior.concentration or (0, 0)
        self.share.launch(
            hyperparameters_kernel, self.keys[index, SCALE_KEY], self.keys[index, CONCENTRATION_KEY], self.counts,
            state.log_weights, state.whitening, float(prior.df), float(prior.scale_df), prior.scale_rate, float(shape),
            float(rate), self.mixture.covariances.fixed, self.spare, state.scale, state.b,
        )  # fmt: skip
        super().draw_atoms(index)

    def draw_weights(self, index: int) -> None:
        key, state = self.keys[index, WEIGHTS_KEY], self.state
        self.share.launch(
            weights_kernel, key, self.counts, state.a, state.b, self.shares, state.log_weights, self.order,
            *self.for_reordering, self.mixture.means, self.mixture.whitening,
        )  # fmt: skip

    def draw_labels(self, index: int, mirror: bool = False) -> None:
        if index + 1 < len(self.keys):
            super().draw_labels(index + 1, mirror)


@kernel
def weights_kernel(
    first: Index, count: int, key: Array, counts: Array, a: Array, b: Array, all_shares: Array, log_weights: Array,
    order: Array, columns: Columns, old_means: Array, old_whitening: Array, means: Array, whitening: Array,
) -> None:  # fmt: skip
    """The beta sticks, and then the atoms in their new order, in one launch."""
    for c in range(first, first + count):
        spare = c % len(all_shares)
        shares = all_shares[spare]
        draw_shares(key[c], counts[c], a[c % len(a)], b[c % len(b)], order[c], shares)
        break_shares(shares[TAKEN], shares[LEFT], counts.shape[1] - 1, log_weights[c])
        reorder_chain(order[c], columns, old_means[spare], old_whitening[spare], means[c], whitening[c])


@kernel
def hyperparameters_kernel(
    first: Index, count: int, scale_key: Array, concentration_key: Array, counts: Array, log_weights: Array,
    whitening: Array, df: float, scale_df: float, scale_rate: Array, shape: float, rate: float, none_fixed: Array,
    spare: Array, scale: Array, b: Array,
) -> None:  # fmt: skip
    """The concentration stays as it is if its prior's `shape` is 0."""
    for c in range(first, first + count):
        own = spare[c % len(spare)]
        _draw_scale(scale_key[c], counts[c], whitening[c], df, scale_df, scale_rate[0], none_fixed[0], own, scale[c])
        if shape > 0.0:
            _draw_concentration(concentration_key[c], counts[c], log_weights[c], shape, rate, b[c])


@leaf
def _draw_scale(
    key: Key, counts: Array, whitening: Array, df: float, scale_df: float, scale_rate: Array, none_fixed: Array,
    spare: Array, scale: Array,
) -> None:  # fmt: skip
    """D ~ Wishart(scale_df + df × occupied components, (scale_rate + Σ_k Σ_k⁻¹)⁻¹), over the occupied components."""
    size = scale.shape[0]
    occupied = 0.0
    for k in range(lane(), counts.shape[0], lanes()):
        occupied += min(counts[k], 1.0)
    degrees = scale_df + df * lane_sum(occupied)
    for i in range(lane(), size, lanes()):
        for j in range(i + 1):
            precision = scale_rate[i, j]
            for k in range(counts.shape[0]):
                for row in range(size if counts[k] > 0.0 else 0):
                    precision += whitening[k, row, i] * whitening[k, row, j]
            spare[RATE, i, j] = precision
    barrier()
    if lane() == 0:
        draw_one_whitening(key, degrees, spare[RATE], none_fixed, spare[ROOT])
        set_precision(spare[ROOT], scale, size)


@leaf
def _draw_concentration(key: Key, counts: Array, log_weights: Array, shape: float, rate: float, b: Array) -> None:
    """b ~ Gamma(shape + m, rate − log of what the first m sticks leave), where no row lies beyond those m."""
    size = counts.shape[0]
    reached = 1.0
    for k in range(lane(), size, lanes()):
        if counts[k] > 0.0:
            reached = float(k + 1)
    broken = min(int(lane_max(reached)), size - 1)
    log_left = -math.inf
    for k in range(broken, size):
        log_left = log_add(log_left, log_weights[k])
    concentration = chi_square(key, 1, 2.0 * (shape + float(broken))) / (2.0 * (rate - log_left))
    for k in range(lane(), b.shape[0], lanes()):
        b[k] = concentration
