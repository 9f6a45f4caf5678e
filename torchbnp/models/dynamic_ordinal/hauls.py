"""The hauls' effects on the latent means: x_i ~ N(μ_kt + b_haul, Σ_k), b_haul ~ N(0, Ω), Ω ~ InverseWishart.

The mixture is sampled on the values less their haul's effect, so its own updates are those of a model without hauls.
"""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from torchbnp.components.covariances import inverse_factor
from torchbnp.distributions import draws
from torchbnp.ops.primitives.sums.reference import run_sums
from torchbnp.ops.rows.allocation.reference import log_determinant
from torchbnp.ops.rows.labels import by_label
from torchbnp.ops.rows.layout import Rows


@dataclass(frozen=True)
class HaulState:
    effects: Tensor  # (chain, haul, column)
    whitening: Tensor  # the inverse of Ω's Cholesky factor


@dataclass(frozen=True)
class Hauls:
    haul: Tensor  # (row,)
    order: Tensor  # of the rows, by haul
    firsts: Tensor  # each haul's first place in that order, and the end
    count: int
    df: float
    scale: Tensor  # (column, column)

    def sample_prior(self, chains: int, rng: Generator) -> HaulState:
        scale = self.scale.expand(chains, -1, -1).contiguous()
        whitening = draws.inverse_wishart_whitening(scale.new_full((chains,), self.df), scale, rng)
        noise = draws.normal(scale, rng, (chains, self.count, len(self.scale)))
        return HaulState(noise @ inverse_factor(whitening[:, None])[:, 0].mT, whitening)

    def of_rows(self, state: HaulState) -> Tensor:
        """(chain, column, row)."""
        return state.effects.mT[:, :, self.haul]

    def without_effects(self, rows: Rows, state: HaulState) -> Rows:
        effects = self.of_rows(state)
        return replace(rows, lower=(rows.lower - effects).contiguous(), upper=(rows.upper - effects).contiguous())

    def draw(self, state: HaulState, residuals: Tensor, whitening: Tensor, labels: Tensor, rng: Generator) -> HaulState:
        """Draw each effect from its normal conditional, and then Ω.

        residuals: the values less their component's mean and their haul's effect, (chain, row, column).
        """
        about_means = (residuals + state.effects[:, self.haul])[:, self.order]
        precisions = by_label(whitening.mT @ whitening, labels[:, self.order])
        pulls = (precisions * about_means[..., None, :]).sum(-1, keepdim=True)
        sums = run_sums(torch.cat([precisions, pulls], -1), self.haul[None, self.order], self.count)
        prior_precision = (state.whitening.mT @ state.whitening)[:, None]
        effects = draws.normal_from_precision(sums[..., -1], sums[..., :-1] + prior_precision, rng)
        df = effects.new_full((len(effects),), self.df + self.count)
        return HaulState(effects, draws.inverse_wishart_whitening(df, self.scale + effects.mT @ effects, rng))

    def draw_translation(self, state: HaulState, pull: Tensor, precision: Tensor, rng: Generator) -> Tensor:
        """A step δ to take from every effect and add to every mean, which the data cannot notice.

        pull, precision: of the means' prior along δ, (chain, column).
        """
        own = state.whitening.mT @ state.whitening
        total = (own @ state.effects.sum(1)[..., None])[..., 0]
        return draws.normal_from_precision(pull + total, precision.diag_embed() + self.count * own, rng)

    def log_prior(self, state: HaulState) -> Tensor:
        """The density is that of Ω."""
        power = self.count + self.df + len(self.scale) + 1
        scatter = self.scale + state.effects.mT @ state.effects
        exponent = ((state.whitening @ scatter) * state.whitening).sum((1, 2))
        return power * log_determinant(state.whitening) - 0.5 * exponent
