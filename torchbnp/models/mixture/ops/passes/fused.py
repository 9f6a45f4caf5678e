"""Gibbs passes with the weights of a Dirichlet process, or of a mixture of finite mixtures."""

from typing import Any

from torch import Tensor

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
    labels, *sums = mixture.allocation
    has_latents = bool(rows.latent_columns)  # otherwise no pass writes the values, or reads the old labels
    state = DirichletPassState(
        pieces=Pieces(*map(copy_of, mixture.pieces)),
        means=copy_of(mixture.means),
        whitening=mixture.whitening.new_empty(mixture.whitening.shape),
        values=copy_of(mixture.values) if has_latents else mixture.values,
        allocation=Allocation(copy_of(labels) if has_latents else labels.new_empty(labels.shape), *map(copy_of, sums)),
    )
    priors = priors._replace(covariances=priors.covariances.for_shares())
    in_shares(lambda *own: DirichletPasses(*own).run(), keys, rows, state, priors, repeats=keys.shape[1])
    return state


class DirichletPasses(GibbsPasses):
    slots = PassKeys(covariances=0, means=1, latents=2, labels=4)

    def __init__(self, share: Share, keys: Any, rows: Rows, state: DirichletPassState, priors: Priors) -> None:
        pieces, means, whitening, values, allocation = state
        log_weights = pieces.log_masses[:, None]
        mixture = NormalMixture(
            log_weights, means[:, None], whitening, values, allocation, priors.means, priors.covariances
        )
        super().__init__(share, keys, rows, mixture)
        concentration, renormalised, _, _, log_sizes = priors
        self.has_order = log_sizes is None
        if self.has_order:
            given: tuple[Any, ...] = concentration, renormalised, pieces, self.order
            self._draw_weights = prepared(share, set_dirichlet_sticks, self.counts, *given)
        else:
            given = log_sizes, concentration, pieces.log_masses
            self._draw_weights = prepared(share, set_finite_weights, self.counts, *given)

    def draw_weights(self, index: int) -> None:
        self._draw_weights(self.keys[index, WEIGHTS_KEY])
        if self.has_order:
            self.reorder_atoms()
