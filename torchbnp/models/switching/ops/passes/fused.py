"""Gibbs passes with beta sticks, which also draw the base's parameters and the concentration."""

import math
from typing import Any

import torch
from torch import Tensor

from torchbnp.components.fused_means import draw_centre, draw_spread
from torchbnp.models.switching.ops.passes.reference import Hyperpriors, StaticPassState
from torchbnp.ops.atoms.paths.reference import PathPrior
from torchbnp.ops.atoms.wishart.fused import draw_one_whitening
from torchbnp.ops.atoms.wishart.reference import WhiteningPrior
from torchbnp.ops.passes.fused_order import reorder_chain, reorder_work
from torchbnp.ops.passes.gibbs import GibbsPasses, NormalMixture, PassKeys
from torchbnp.ops.primitives.arithmetic.fused import log_add
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lane_max, lane_sum, lanes
from torchbnp.ops.primitives.matrices.fused import copy_matrix, set_precision
from torchbnp.ops.primitives.random.fused import chi_square
from torchbnp.ops.rows.allocation.reference import Allocation
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.constants import integers
from torchbnp.ops.runtime.jit import MOST_UNROLLED, Array, Columns, Index, Key, Record, kernel, leaf
from torchbnp.ops.runtime.shares import Share, copy_of, in_shares, prepared
from torchbnp.ops.weights.beta_sticks.fused import LEFT, TAKEN, break_shares, draw_shares

SCALE_KEY, CONCENTRATION_KEY, WEIGHTS_KEY, SPREAD_KEY, CENTRE_KEY = 1, 4, 5, 6, 7
RATE, ROOT = range(2)  # spare matrices


def static_passes(
    keys: Tensor, values: Tensor, lengths: Tensor, mixtures: StaticPassState, prior: Hyperpriors
) -> StaticPassState:
    _, size, length = values.shape
    if size > MOST_UNROLLED:
        return NotImplemented
    state = StaticPassState(*map(copy_of, mixtures))
    rows = Rows(values, values, integers((0,), keys.device, torch.int64).expand(length), (0, length), ())
    none_fixed = integers(((0,) * size,), keys.device, torch.bool)
    precision = state.spread.new_empty(state.spread.shape)
    means_prior = PathPrior(state.centre, precision, state.centre, torch.zeros_like(state.centre), precision)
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
        self.draw_hyperparameters = prepared(share, self._hyperparameters)
        self.draw_sticks = prepared(share, self._sticks)
        super().draw_labels(0)

    def draw_atoms(self, index: int) -> None:
        self.draw_hyperparameters(self.keys[index])
        super().draw_atoms(index)

    def draw_weights(self, index: int) -> None:
        self.draw_sticks(self.keys[index, WEIGHTS_KEY])

    def _hyperparameters(self, share: Share, keys: Any) -> None:
        prior = self.prior
        numbers = map(float, (prior.df, prior.scale_df, prior.spread_df, *(prior.concentration or (0, 0))))
        share.launch(
            hyperparameters_kernel, keys, self.counts, *numbers, prior.scale_rate, prior.spread_scale,
            prior.centre_shift, prior.centre_precision, self.mixture.covariances.fixed, self.spare, self.state,
            self.mixture.means_prior[1],
        )  # fmt: skip

    def _sticks(self, share: Share, key: Any) -> None:
        state = self.state
        share.launch(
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
    first: Index, count: int, keys: Array, counts: Array, df: float, scale_df: float, spread_df: float, shape: float,
    rate: float, scale_rate: Array, spread_scale: Array, centre_shift: Array, centre_precision: Array,
    none_fixed: Array, spare: Array, state: Record, precision: Array,
) -> None:  # fmt: skip
    """keys: (key, mixture). The concentration stays as it is if its prior's `shape` is 0."""
    size = precision.shape[1]
    for c in range(first, first + count):
        own = spare[c % len(spare)]
        _draw_scale(
            keys[SCALE_KEY, c], counts[c], state.whitening[c], df, scale_df, scale_rate[0], none_fixed[0], own,
            state.scale[c],
        )  # fmt: skip
        if lane() == 0:
            copy_matrix(spread_scale[c], own[RATE], size)
            draw_spread(
                keys[SPREAD_KEY, c], counts[c], state.means[c], state.centre[c], spread_df, none_fixed[0], own[RATE],
                state.spread[c], precision[c],
            )  # fmt: skip
            copy_matrix(centre_precision[c], own[RATE], size)
            for i in range(size):
                state.centre[c, i] = centre_shift[c, i]
            draw_centre(keys[CENTRE_KEY, c], counts[c], state.means[c], precision[c], own[RATE], state.centre[c])
        if shape > 0.0:
            _draw_concentration(keys[CONCENTRATION_KEY, c], counts[c], state.log_weights[c], shape, rate, state.b[c])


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
