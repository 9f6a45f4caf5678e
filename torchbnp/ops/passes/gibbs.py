"""The Gibbs pass of a normal mixture, as a string of kernels that update one copy of its state, on either device.

Called one by one as ops, the steps of a pass would spend a third of its time outside their kernels. Here each share of
the chains goes through all its passes without waiting for the others.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

from torchbnp.ops.atoms.conjugate.fused import pool_with_prior, scatter_means
from torchbnp.ops.atoms.paths.fused import set_paths
from torchbnp.ops.atoms.paths.reference import PathPrior
from torchbnp.ops.atoms.wishart.fused import set_whitenings
from torchbnp.ops.passes.fused_order import reorder_atoms
from torchbnp.ops.rows.allocation.reference import Allocation, allocate
from torchbnp.ops.rows.latents.reference import update_latents
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.shares import Share, prepared


class NormalMixture(NamedTuple):
    """What every pass reads and writes. In a share, the tensors are that device's arrays."""

    log_weights: Any  # (chain, period, component)
    means: Any  # (chain, period or 1, component, column)
    whitening: Any  # (chain, component, column, column)
    values: Any  # (chain, column, row)
    allocation: Allocation
    # A model that draws its own atoms needs neither of these.
    means_prior: Any = None  # ConjugateHyperparameters or a PathPrior
    covariances: Any = None  # a WhiteningPrior, with `fixed` as (1, column)


class PassKeys(NamedTuple):
    """Which of a pass's keys each step takes."""

    covariances: int
    means: int
    latents: int
    labels: int


class GibbsPasses(ABC):
    """A model says how its weights are drawn, and may add moves of its own to any step."""

    slots: PassKeys

    def __init__(self, share: Share, keys: Any, rows: Rows, mixture: NormalMixture, lengths: Any = None) -> None:
        """keys: (chain, pass, key). lengths: see `Allocator`."""
        self.share = share
        self.keys = share.by_pass(keys)
        self.rows = rows
        self.mixture = mixture
        self.allocator = share.body_of(allocate).Allocator(share, rows, lengths)
        self.latents = share.body_of(update_latents).Latents(share, rows)
        self.counts = mixture.allocation.counts[:, 0]  # of a mixture with one period
        self.order = share.empty(mixture.whitening.shape[1], dtype=int)  # the old label of each new one

    def run(self) -> None:
        with self.share.joined():
            for index in range(len(self.keys)):
                self.make_pass(index)

    def make_pass(self, index: int) -> None:
        self.draw_atoms(index)
        self.draw_latents(index)
        self.draw_weights(index)
        self.draw_labels(index)

    def draw_atoms(self, index: int) -> None:
        """The covariances come before the means, which the scatter is about."""
        covariance_key = self.keys[index, self.slots.covariances]
        mean_key = self.keys[index, self.slots.means]
        if isinstance(self.mixture.means_prior, PathPrior):
            self._draw_covariances(covariance_key)
            self._draw_paths(mean_key)
        else:
            self._pool(self.counts)
            self._draw_covariances(covariance_key)
            self._scatter_means(mean_key)

    def draw_latents(self, index: int) -> None:
        self.redraw_columns(index, self.rows.latent_columns)

    @abstractmethod
    def draw_weights(self, index: int) -> None:
        """If that sets a new `order` of the components, it ends with `reorder_atoms`."""

    def draw_labels(self, index: int, mirror: bool = False) -> None:
        log_weights, means, whitening, values, allocation, _, _ = self.mixture
        key = self.keys[index, self.slots.labels]
        self.allocator.allocate(key, values, log_weights, means, whitening, mirror, allocation)

    def redraw_columns(self, index: int, columns: tuple[int, ...]) -> None:
        _, means, whitening, values, allocation, _, _ = self.mixture
        if columns:
            key = self.keys[index, self.slots.latents]
            self.latents.redraw(columns, key, values, allocation.labels, means, whitening)

    def reorder_atoms(self) -> None:
        self._reorder(self.order)

    @cached_property
    def _draw_covariances(self) -> Callable[[Any], None]:
        _, _, whitening, _, (_, counts, _, scatter), _, covariances = self.mixture
        return prepared(self.share, set_whitenings, counts, scatter, covariances, whitening)

    @cached_property
    def _pool(self) -> Callable[[Any], None]:
        _, means, _, _, (_, _, totals, scatter), base, _ = self.mixture
        return prepared(self.share, pool_with_prior, totals[:, 0], *base, means[:, 0], scatter)

    @cached_property
    def _scatter_means(self) -> Callable[[Any], None]:
        _, means, whitening, _, _, (_, shrinkage, *_), _ = self.mixture
        return prepared(self.share, scatter_means, whitening, self.counts, shrinkage, means[:, 0])

    @cached_property
    def _draw_paths(self) -> Callable[[Any], None]:
        _, means, whitening, _, (_, counts, totals, _), base, _ = self.mixture
        return prepared(self.share, set_paths, counts, totals, whitening, base, 0.0, means)

    @cached_property
    def _reorder(self) -> Callable[[Any], None]:
        return prepared(self.share, reorder_atoms, self.mixture.means, self.mixture.whitening)
