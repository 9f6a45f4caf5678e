"""The passes as a string of kernels."""

from typing import Any

from torch import Tensor

from torchbnp.models.mixture.ops.featured.fused_labels import set_labels
from torchbnp.models.mixture.ops.featured.fused_slopes import set_slopes
from torchbnp.models.mixture.ops.featured.fused_tables import set_tables
from torchbnp.models.mixture.ops.featured.reference import LABELS, SLOPES, TABLES, FeaturedState, Features
from torchbnp.models.mixture.ops.passes.fused import DirichletPasses, to_update
from torchbnp.models.mixture.ops.passes.reference import Priors
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.jit import MOST_UNROLLED
from torchbnp.ops.runtime.shares import Share, copy_of, in_shares, prepared


def featured_passes(
    keys: Tensor, state: FeaturedState, rows: Rows, priors: Priors, features: Features
) -> FeaturedState:
    if state.mixture.values.shape[1] > MOST_UNROLLED:
        return NotImplemented
    mixture, priors = to_update(state.mixture, rows, priors)
    state = FeaturedState(mixture, *map(copy_of, state[1:]))
    in_shares(lambda *own: FeaturedPasses(*own).run(), keys, rows, state, priors, features, repeats=keys.shape[1])
    return state


class FeaturedPasses(DirichletPasses):
    def __init__(
        self, share: Share, keys: Any, rows: Rows, state: FeaturedState, priors: Priors, features: Features
    ) -> None:
        mixture, slopes, sums, concentration = state
        tables = share.empty(sums.shape[2]) if features.has_groups else None
        super().__init__(share, keys, rows, mixture, priors, tables)
        self._draw_tables = features.has_groups and prepared(
            share, set_tables, sums, features, priors.renormalised, mixture.pieces, concentration, tables
        )
        log_masses = mixture.pieces.log_masses
        self._draw_slopes = prepared(share, set_slopes, sums, self.order, log_masses, concentration, features, slopes)
        self._draw_labels = prepared(share, set_labels, mixture, slopes, features, sums)

    def draw_weights(self, index: int) -> None:
        if self._draw_tables:
            self._draw_tables(self.keys[index, TABLES])
        super().draw_weights(index)
        self._draw_slopes(self.keys[index, SLOPES])

    def draw_labels(self, index: int, mirror: bool = False) -> None:
        self._draw_labels(self.keys[index, LABELS])
        self.allocator.tally(self.mixture.values, self.mixture.means, self.mixture.allocation)
