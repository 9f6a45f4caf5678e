"""Gibbs passes with the weights of a Dirichlet process, or of a mixture of finite mixtures."""

from typing import Any

from torch import Tensor

from torchbnp.models.mixture.ops.passes.base import Base
from torchbnp.models.mixture.ops.passes.fused_base import set_base
from torchbnp.models.mixture.ops.passes.fused_rate import set_rate
from torchbnp.models.mixture.ops.passes.reference import DirichletPassState, Priors
from torchbnp.ops.passes.gibbs import GibbsPasses, NormalMixture, PassKeys
from torchbnp.ops.rows.allocation.reference import Allocation
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.jit import MOST_UNROLLED
from torchbnp.ops.runtime.shares import Share, copy_of, in_shares, prepared
from torchbnp.ops.weights.dirichlet_sticks.fused import set_dirichlet_sticks
from torchbnp.ops.weights.dirichlet_sticks.reference import Pieces
from torchbnp.ops.weights.finite_weights.fused import set_finite_weights

WEIGHTS_KEY = 3


def dirichlet_passes(keys: Tensor, mixture: DirichletPassState, rows: Rows, priors: Priors) -> DirichletPassState:
    if mixture.values.shape[1] > MOST_UNROLLED:
        return NotImplemented
    state, priors = to_update(mixture, rows, priors)
    in_shares(lambda *own: DirichletPasses(*own).run(), keys, rows, state, priors, repeats=keys.shape[1])
    return state


def to_update(mixture: DirichletPassState, rows: Rows, priors: Priors) -> tuple[DirichletPassState, Priors]:
    """Copies of what the passes write in place. A base that they draw is one with the atoms' priors."""
    labels, *sums = mixture.allocation
    has_latents = bool(rows.latent_columns)  # otherwise no pass writes the values, or reads the old labels
    state = DirichletPassState(
        pieces=Pieces(*map(copy_of, mixture.pieces)),
        means=copy_of(mixture.means),
        whitening=copy_of(mixture.whitening),
        values=copy_of(mixture.values) if has_latents else mixture.values,
        allocation=Allocation(copy_of(labels) if has_latents else labels.new_empty(labels.shape), *map(copy_of, sums)),
        base=mixture.base and Base(*map(copy_of, mixture.base)),
        rate=None if mixture.rate is None else copy_of(mixture.rate),
    )
    if priors.base and state.base:
        means, covariances = priors.base.of_atoms(state.base)
        priors = priors._replace(means=means, covariances=covariances)
    if priors.rate and priors.log_sizes is not None:
        priors = priors._replace(log_sizes=copy_of(priors.log_sizes))
    return state, priors._replace(covariances=priors.covariances.for_shares())


class DirichletPasses(GibbsPasses):
    slots = PassKeys(covariances=0, means=1, latents=2, labels=4)

    def __init__(
        self, share: Share, keys: Any, rows: Rows, state: DirichletPassState, priors: Priors, tables: Any = None
    ) -> None:
        """tables: what the sticks are drawn from, if not the components' counts."""
        pieces, means, whitening, values, allocation, base, rate = state
        log_weights = pieces.log_masses[:, None]
        mixture = NormalMixture(
            log_weights, means[:, None], whitening, values, allocation, priors.means, priors.covariances
        )
        super().__init__(share, keys, rows, mixture)
        self.has_order = priors.log_sizes is None
        if self.has_order:
            counts = self.counts if tables is None else tables
            given: tuple[Any, ...] = priors.concentration, priors.renormalised, pieces, self.order
            self._draw_weights = prepared(share, set_dirichlet_sticks, counts, *given)
        else:
            given = priors.log_sizes, priors.concentration, pieces.log_masses
            self._draw_weights = prepared(share, set_finite_weights, self.counts, *given)
        self._draw_base = priors.base and prepared(share, set_base, priors.base, base, mixture)
        self._draw_rate = priors.rate and prepared(
            share, set_rate, pieces.log_masses, priors.rate, rate, priors.log_sizes
        )

    def draw_atoms(self, index: int) -> None:
        if self._draw_base:
            self._draw_base(self.keys[index, self.slots.covariances])
        super().draw_atoms(index)

    def draw_weights(self, index: int) -> None:
        self._draw_weights(self.keys[index, WEIGHTS_KEY])
        if self.has_order:
            self.reorder_atoms()
        if self._draw_rate:
            self._draw_rate(self.keys[index, WEIGHTS_KEY])
