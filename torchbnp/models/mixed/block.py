"""The joint normal conditional of the components' means μ, the coefficients β and the subjects' effects b_i.

With τ the errors' precision, r the response less the errors' means, and P_i the precision of subject i's component c:

    b_i | β, μ  has precision  A_i = τ U_iᵀU_i + P_i,  and  A_i × mean = τ U_iᵀ(r_i − X_i β) + P_i μ_c.

Completing that square for every subject leaves a quadratic in β and μ, and completing it for β leaves one in μ.
"""

import torch
from torch import Generator, Tensor

from torchbnp.distributions import draws
from torchbnp.models.mixed.designs import Designs
from torchbnp.ops.rows.labels import by_label
from torchbnp.zero_mean.base import ZeroMeanState, block_diagonal


class GaussianBlock:
    """labels: the subjects'. precision: τ, (chain, 1, 1). weighted: τ r, (chain, row)."""

    def __init__(
        self, designs: Designs, effects: ZeroMeanState, labels: Tensor, precision: Tensor, weighted: Tensor,
        coefficient_sd: float,
    ) -> None:  # fmt: skip
        terms = designs.fixed.shape[1]
        self._effects = effects
        self._labels = labels

        # Eliminate the b_i. With A_i = L_i L_iᵀ, solve L_i [F_i, f_i, G_i] = [τ U_iᵀX_i, τ U_iᵀr_i, −P_i].
        self._own_precision = by_label(effects.whitening.mT @ effects.whitening, labels)
        gram = designs.gram * precision[:, None]
        self._subject_factor = torch.linalg.cholesky_ex(gram[..., terms:] + self._own_precision).L
        scores = designs.by_subject(weighted[..., None] * designs.random)
        links = torch.cat([gram[..., :terms], scores[..., None], -self._own_precision], 3)
        solved = torch.linalg.solve_triangular(self._subject_factor, links, upper=False).contiguous()
        self._to_coefficients = solved[..., :terms]  # F_i
        self._to_response = solved[..., terms]  # f_i
        self._to_mean = solved[..., terms + 1 :]  # G_i

        # What they take from the quadratic: Σ [F, f]ᵀ[F, f] over all subjects, and Σ Gᵀ[F, f, G] in each component.
        stacked = solved[..., : terms + 1].flatten(1, 2)
        explained = stacked.mT @ stacked
        by_component = -effects.sums(labels, self._to_mean.mT @ solved)
        self._means_shift = by_component[..., terms]
        self._means_precision = by_component[..., terms + 1 :]

        # Eliminate β. With its precision R Rᵀ, its mean is R⁻ᵀ(centre − coupling × μ).
        prior = torch.eye(terms, dtype=precision.dtype, device=precision.device) / coefficient_sd**2
        coefficient_precision = designs.fixed_gram * precision + prior - explained[:, :terms, :terms]
        self._coefficient_factor = torch.linalg.cholesky_ex(coefficient_precision).L
        shift = weighted @ designs.fixed - explained[:, terms, :terms]
        right = torch.cat([shift[:, None], by_component[..., :terms].flatten(1, 2)], 1)
        whitened = torch.linalg.solve_triangular(self._coefficient_factor, right.mT, upper=False)
        self._centre = whitened[..., :1]
        self._coupling = whitened[..., 1:]

    def means_likelihood(self) -> tuple[Tensor, Tensor]:
        """The precision, and precision × mean, of the flattened μ, with β and the b_i integrated out."""
        blocks = self._effects.sums(self._labels, self._own_precision) + self._means_precision
        precision = block_diagonal(blocks) - self._coupling.mT @ self._coupling
        shift = self._means_shift.flatten(1) - (self._coupling.mT @ self._centre)[..., 0]
        return precision, shift

    def draw_coefficients(self, means: Tensor, rng: Generator) -> Tensor:
        """Draw β given μ, with the b_i integrated out."""
        centre = self._centre - self._coupling @ means.flatten(1)[..., None]
        noisy = centre + draws.normal(centre, rng)
        return torch.linalg.solve_triangular(self._coefficient_factor.mT, noisy, upper=True)[..., 0]

    def draw_subjects(self, means: Tensor, coefficients: Tensor, rng: Generator) -> Tensor:
        """Draw b_i ~ N(L_i⁻ᵀ(f_i − F_i β − G_i μ_c), A_i⁻¹)."""
        centre = self._to_response - (self._to_coefficients * coefficients[:, None, None]).sum(3)
        centre = centre - (self._to_mean * by_label(means, self._labels)[:, :, None]).sum(3)
        noisy = centre + draws.normal(centre, rng)
        return torch.linalg.solve_triangular(self._subject_factor.mT, noisy[..., None], upper=True)[..., 0]
