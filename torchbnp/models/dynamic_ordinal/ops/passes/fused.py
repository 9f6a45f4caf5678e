"""Gibbs passes with autoregressive weights. The reference says in which passes each move is made."""

import functools
import math
from collections import Counter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbnp.base.state import copied
from torchbnp.models.dynamic_ordinal.ops.coarse.fused import move_column
from torchbnp.models.dynamic_ordinal.ops.coarse.reference import MOVES as COARSE_MOVES
from torchbnp.models.dynamic_ordinal.ops.passes.reference import (
    STICKS_EVERY,
    SWAP_EVERY,
    DynamicPassState,
    Passes,
    latent_updates,
    relocates,
)
from torchbnp.models.dynamic_ordinal.ops.relocation.fused import sequence_of, set_split
from torchbnp.models.dynamic_ordinal.ops.relocation.reference import Whitenings, relocate
from torchbnp.ops.atoms.paths.fused import set_paths
from torchbnp.ops.atoms.paths.reference import PathPrior
from torchbnp.ops.atoms.relaxation.fused import relax_whitenings
from torchbnp.ops.atoms.relaxation.reference import RELAXATION
from torchbnp.ops.atoms.wishart.fused import set_whitenings
from torchbnp.ops.atoms.wishart.reference import WhiteningPrior
from torchbnp.ops.passes.gibbs import GibbsPasses, NormalMixture, PassKeys
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.constants import constant, integers
from torchbnp.ops.runtime.jit import MOST_UNROLLED
from torchbnp.ops.runtime.shares import Share, in_shares
from torchbnp.ops.weights.autoregressive.levels.fused import move_levels
from torchbnp.ops.weights.autoregressive.moves.fused import move_sticks
from torchbnp.ops.weights.autoregressive.moves.reference import MOVES as STICK_MOVES
from torchbnp.ops.weights.autoregressive.moves.reference import StickPrior
from torchbnp.ops.weights.autoregressive.sticks import Sticks
from torchbnp.ops.weights.autoregressive.swaps.fused import swap_sticks

STICKS_KEY, SWAP_KEY, COARSE_KEY, LEVELS_KEY, RELAXATION_KEY, RELOCATION_KEY = 2, 4, 6, 7, 8, 9


class Rates(NamedTuple):
    """Each move's acceptance rates, summed over the passes."""

    sticks: Any
    levels: Any
    swaps: Any
    coarse: Any
    relocation: Any


def gibbs_passes(
    keys: Tensor, mixture: DynamicPassState, rows: Rows, sticks_prior: StickPrior, paths: PathPrior,
    covariances: WhiteningPrior,
) -> Passes:  # fmt: skip
    if mixture.values.shape[1] > MOST_UNROLLED:
        return NotImplemented
    own = copied(mixture)
    sticks = own.sticks
    state = NormalMixture(
        sticks.log_weights, own.means, own.whitening, own.values, own.allocation, paths, covariances.for_shares()
    )
    shapes = (len(STICK_MOVES),), (), (), (len(COARSE_MOVES),), ()
    sizes = [len(keys) * math.prod(shape) for shape in shapes]
    totals = state.means.new_zeros(sum(sizes))  # as one tensor, since each operation on it is a launch
    rates = Rates(*(part.view(len(keys), *shape) for part, shape in zip(totals.split(sizes), shapes, strict=True)))
    sequence = sequence_of(state.whitening, rows.coarse_columns)
    coarse_keys = keys[..., COARSE_KEY, None] + integers(tuple(range(own.values.shape[1])), keys.device, torch.int64)
    arguments = keys, coarse_keys, rows, state, sticks, sticks_prior, sequence, rates
    in_shares(lambda *given: DynamicPasses(*given).run(), *arguments)
    tries = _tries(rows, keys.shape[1])
    totals /= _repeated(tuple(max(tries[move], 1) for move in Rates._fields), tuple(sizes), keys.device)
    return Passes(own, *rates)


@functools.cache
def _repeated(values: tuple[int, ...], times: tuple[int, ...], device: torch.device) -> Tensor:
    return constant(tuple(value for value, count in zip(values, times, strict=True) for _ in range(count)), device)


def _tries(rows: Rows, passes: int) -> Counter[str]:
    tries = Counter(levels=passes)
    for index in range(passes):
        tries["sticks"] += index % STICKS_EVERY == 0
        tries["swaps"] += index % SWAP_EVERY == 0
        tries["coarse"] += sum(with_moves for _, with_moves in latent_updates(rows, index))
        tries["relocation"] += relocates(rows, index)
    return tries


class DynamicPasses(GibbsPasses):
    slots = PassKeys(covariances=0, means=1, latents=3, labels=5)

    def __init__(
        self, share: Share, keys: Any, coarse_keys: Any, rows: Rows, mixture: NormalMixture, sticks: Sticks,
        sticks_prior: StickPrior, sequence: Any, rates: Rates,
    ) -> None:  # fmt: skip
        super().__init__(share, keys, rows, mixture)
        self.coarse_keys = share.by_pass(coarse_keys)
        self.sticks = sticks
        self.sticks_prior = sticks_prior
        self.sequence = sequence
        self.rates = rates
        self.relocator = share.body_of(relocate).Relocator(share, rows)
        self.fresh = share.empty(*mixture.whitening.shape[1:])
        self.split = Whitenings(share.empty(*self.fresh.shape[1:]), share.empty(*self.fresh.shape[1:]))
        self.proposed = share.empty(mixture.values.shape[2], dtype=int)

    def draw_atoms(self, index: int) -> None:
        """Both are over-relaxed."""
        _, means, whitening, _, (_, counts, totals, scatter), paths, covariances = self.mixture
        assert isinstance(paths, PathPrior)
        keys = self.keys[index]
        set_whitenings(self.share, keys[self.slots.covariances], counts, scatter, covariances, self.fresh)
        relax_whitenings(self.share, keys[RELAXATION_KEY], self.fresh, counts, counts, scatter, covariances, whitening)
        counts, totals = self._by_means_period(counts), self._by_means_period(totals)
        set_paths(self.share, keys[self.slots.means], counts, totals, whitening, paths, RELAXATION, means)

    def make_pass(self, index: int) -> None:
        """The last latent values wait for the swaps, which leaves them the same, and lets the rows' steps join."""
        self.draw_atoms(index)
        self.draw_weights(index)
        waiting: tuple[int, ...] = ()
        for column, with_moves in latent_updates(self.rows, index):
            self.redraw_columns(index, waiting)
            waiting = (column,)
            if with_moves:
                counts = self._by_means_period(self.mixture.allocation.counts)
                key = self.coarse_keys[index, column]
                move_column(self.share, key, column, self.rows, self.mixture, counts, self.rates.coarse)
        if index % SWAP_EVERY == 0:
            swap_sticks(self.share, self.keys[index, SWAP_KEY], self.sticks, self.order, self.rates.swaps)
            self.reorder_atoms()
            self.allocator.relabel(self.order, self.mixture.allocation.labels)  # swaps are their own inverse
        if relocates(self.rows, index):
            set_split(self.share, self.mixture.whitening, self.sequence, len(self.rows.coarse_columns), self.split)
        self.redraw_columns(index, waiting)
        self.draw_labels(index)

    def draw_weights(self, index: int) -> None:
        keys, counts = self.keys[index], self.mixture.allocation.counts
        if index % STICKS_EVERY == 0:
            move_sticks(self.share, keys[STICKS_KEY], counts, self.sticks_prior, self.sticks, self.rates.sticks)
        move_levels(self.share, keys[LEVELS_KEY], counts, self.sticks, self.rates.levels)

    def draw_labels(self, index: int, mirror: bool = True) -> None:
        if relocates(self.rows, index):
            self._relocate(index)
        else:  # the first is a plain draw, since an improbable label's mirror image may be as improbable
            super().draw_labels(index, mirror and index > 0)

    def _relocate(self, index: int) -> None:
        log_weights, means, _, values, allocation, _, _ = self.mixture
        keys = self.keys[index]
        self.allocator.propose(
            keys[self.slots.labels], values, log_weights, means, self.split.fine, allocation.labels, self.proposed
        )
        self.relocator.relocate(
            keys[RELOCATION_KEY], self.proposed, means, self.split.sequential, values, allocation.labels,
            self.rates.relocation,
        )  # fmt: skip
        self.allocator.tally(values, means, allocation)

    def _by_means_period(self, sums: Any) -> Any:
        """Means that are common to all periods have the sums of them all."""
        return sums.sum(1)[:, None] if self.mixture.means.shape[1] == 1 else sums
