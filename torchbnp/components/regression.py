"""Components that are multivariate normal regressions, in which each outcome has its own terms.

A regression is a joint normal of terms and outcomes whose terms have the same distribution in every component. So the
ops of plain normal components serve, on rows that hold the terms first, with means of zero.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.components.bases import IndependentBase
from torchbnp.components.covariances import CovariancePrior, covariance_of, inverse_factor
from torchbnp.components.family import ComponentFamily, Members
from torchbnp.components.normal import NormalBase, draw_base, log_likelihood_of, log_peaks
from torchbnp.distributions import draws
from torchbnp.distributions.seeding import seeded_from
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.rows.allocation.reference import Allocation, allocate, log_determinant, tally
from torchbnp.ops.rows.latents.reference import update_latents
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.rows.row_weights.reference import draw_row_labels


@dataclass(frozen=True)
class Layout:
    """Where each coefficient stands in the (outcome, term) matrix, whose other entries are zero."""

    outcome: Tensor  # (coefficient,)
    term: Tensor
    outcomes: int
    terms: int

    def matrix(self, coefficients: Tensor) -> Tensor:
        places = torch.arange(self.outcomes * self.terms, device=coefficients.device)
        flat = coefficients @ ((self.outcome * self.terms + self.term)[:, None] == places).to(coefficients.dtype)
        return flat.unflatten(-1, (self.outcomes, self.terms))


@dataclass(frozen=True)
class RegressionFamily(ComponentFamily):
    """Atoms are the coefficients, as `means` (chain, component, coefficient), and the errors' `whitening`.

    Values are the outcomes alone. The statistic `moments` sums the products of terms and outcomes.
    """

    means: IndependentBase
    covariances: CovariancePrior
    layout: Layout
    rows: Rows  # the terms, which are points, and then the outcomes

    @property
    def design(self) -> Tensor:
        """(term, row)."""
        return self.rows.lower[0, : self.layout.terms]

    def sample_base(self, chains: int, rng: Generator) -> NormalBase:
        with seeded_from(rng):
            return NormalBase(self.means.sample_hyper(chains), self.covariances.sample_scale(chains))

    def sample_atoms(self, base: NormalBase, chains: int, components: int, rng: Generator) -> Named:
        size, hyper = self.rows.lower.shape[1], base.hyper
        nothing = base.scale.new_zeros(chains, components, size, size)
        start = {"means": hyper.intercept[:, None].expand(-1, components, -1)}
        return self.draw_atoms(base, start, nothing[..., 0, 0], nothing, rng)

    def simulate(self, atoms: Named, labels: Tensor, rng: Generator) -> Members:
        centres = (self.layout.matrix(atoms["means"]) @ self.design).take_along_dim(labels[:, None, None], 1)[:, 0]
        factors = inverse_factor(atoms["whitening"]).take_along_dim(labels[..., None, None], 1)
        errors = (factors * draws.normal(centres, rng).mT[..., None, :]).sum(-1)
        return self.tally(atoms, centres + errors.mT, labels)

    def observing(self, values: Tensor) -> Self:
        return replace(self, rows=self.rows.observing(self.with_terms(values)))

    def prior_distributions(self) -> dict[str, Any]:
        fixed = {"coefficients": self.means.prior.fixed_distribution()}
        return (self.means.prior_distributions() or fixed) | self.covariances.prior_distributions()

    def start(self, atoms: Named, rng: Generator) -> tuple[Named, Tensor]:
        """Broad components, with coefficients near the prior's centre."""
        centre, whitening = self.means.prior.intercept_mean, atoms["whitening"]
        lower, upper = (bound[:, self.layout.terms :] for bound in (self.rows.lower, self.rows.upper))
        values = (0.5 + 0.5 * draws.normal(lower, rng, (len(whitening), *lower.shape[1:]))).clamp(lower, upper)
        means = centre + 0.2 * draws.normal(atoms["means"], rng)
        broad = torch.where(self.covariances.fixed, 1.0, 3.0).to(whitening.dtype).diag_embed()
        return {"means": means, "whitening": broad.expand_as(whitening)}, values

    def allocate(self, atoms: Named, log_weights: Tensor, values: Tensor, rng: Generator) -> Members:
        """Draw P(s_i = k) ∝ w_k N(z_i | X_i β_k, Σ_k), and sum each component's rows."""
        whole, key = self.with_terms(values), new_key(values, rng)
        if log_weights.dim() == 3:
            origins, whitening = self.joint(atoms)
            return self.tally(atoms, values, draw_row_labels(whole, log_weights, origins[:, 0], whitening, key))
        return _members(values, allocate(whole, self.rows, log_weights[:, None], *self.joint(atoms), key))

    def tally(self, atoms: Named, values: Tensor, labels: Tensor) -> Members:
        return _members(values, tally(self.with_terms(values), self.rows, labels, self._origins(atoms)))

    def update(self, base: NormalBase, atoms: Named, members: Members, rng: Generator) -> tuple[Any, Named, Tensor]:
        """Draw the base's parameters, then each (Σ_k, β_k), then the latent values."""
        base = draw_base(self, base, atoms, members.counts, rng)
        atoms = self.draw_atoms(base, atoms, members.counts, members.statistics["moments"], rng)
        return base, atoms, self.draw_latents(atoms, members.values, members.labels, rng)

    def draw_atoms(self, base: NormalBase, atoms: Named, counts: Tensor, moments: Tensor, rng: Generator) -> Named:
        """Σ_k given β_k, then all of β_k given Σ_k, as in seemingly unrelated regressions."""
        layout, hyper = self.layout, base.hyper
        whitening = self.covariances.draw(base.scale, counts, self._scatter(atoms, moments), rng)
        errors, prior = whitening.mT @ whitening, hyper.whitening.mT @ hyper.whitening
        by_outcome = errors[..., layout.outcome[:, None], layout.outcome]
        precision = prior[:, None] + by_outcome * moments[..., layout.term[:, None], layout.term]
        shift = (errors @ moments[..., layout.terms :, :])[..., layout.outcome, layout.term]
        means = draws.normal_from_precision(shift + hyper.intercept[:, None] @ prior, precision, rng)
        return {"means": means, "whitening": whitening}

    def draw_latents(self, atoms: Named, values: Tensor, labels: Tensor, rng: Generator) -> Tensor:
        """Draw each latent outcome from its normal given the row's others, truncated to its interval."""
        if not self.rows.latent_columns:
            return values
        whole = update_latents(self.with_terms(values), self.rows, labels, *self.joint(atoms), new_key(values, rng))
        return whole[:, self.layout.terms :]

    def residuals(self, atoms: Named, values: Tensor) -> Tensor:
        """(chain, component, outcome, row)."""
        return values[:, None] - self.layout.matrix(atoms["means"]) @ self.design

    def log_densities(self, atoms: Named, values: Tensor) -> Tensor:
        whitened = atoms["whitening"] @ self.residuals(atoms, values)
        return log_peaks(atoms["whitening"])[..., None] - 0.5 * whitened.square_().sum(2)

    def log_joint(self, base: NormalBase, atoms: Named, members: Members) -> Tensor:
        sums = replace(members, statistics={"scatter": self._scatter(atoms, members.statistics["moments"])})
        return log_likelihood_of(atoms["whitening"], sums) + self.log_prior(base, atoms)

    def record(self, base: NormalBase, atoms: Named) -> Named:
        """A binary outcome's latent is rescaled to variance 1, which changes no probability."""
        covariances = covariance_of(atoms["whitening"])
        shrink = torch.where(self.covariances.fixed, covariances.diagonal(dim1=-2, dim2=-1).rsqrt(), 1)
        rescaled = {
            "coefficients": atoms["means"] * shrink[..., self.layout.outcome],
            "covariances": covariances * shrink[..., None] * shrink[..., None, :],
        }
        scale = {"covariance_scale": base.scale} if self.covariances.learns_scale else {}
        return self.means.record(base.hyper) | scale | rescaled

    def log_prior(self, base: NormalBase, atoms: Named) -> Tensor:
        return self.means.log_prior(base.hyper, atoms) + self.covariances.log_prior(base.scale, atoms["whitening"])

    def with_terms(self, values: Tensor) -> Tensor:
        return torch.cat([self.design.expand(len(values), -1, -1), values], 1)

    def _to_errors(self, atoms: Named) -> Tensor:
        """[−B, I], which takes a row of terms and outcomes to its errors."""
        matrix = self.layout.matrix(atoms["means"])
        identity = torch.eye(self.layout.outcomes, dtype=matrix.dtype, device=matrix.device)
        return torch.cat([-matrix, identity.expand(*matrix.shape[:2], -1, -1)], 3)

    def _scatter(self, atoms: Named, moments: Tensor) -> Tensor:
        to_errors = self._to_errors(atoms)
        return to_errors @ moments @ to_errors.mT

    def _origins(self, atoms: Named) -> Tensor:
        chains, components, _ = atoms["means"].shape
        return atoms["means"].new_zeros(chains, 1, components, self.rows.lower.shape[1])

    def joint(self, atoms: Named) -> tuple[Tensor, Tensor]:
        """The means and whitening of terms and outcomes together. The terms' normal is too wide to cost precision."""
        lower = atoms["whitening"] @ self._to_errors(atoms)
        upper = torch.eye(self.layout.terms, lower.shape[3], dtype=lower.dtype, device=lower.device) / 64
        return self._origins(atoms), torch.cat([upper.expand(*lower.shape[:2], -1, -1), lower], 2)


@dataclass(frozen=True)
class JeffreysRegression(RegressionFamily):
    """p(β, Σ) ∝ |Σ|^(−(m + 1) / 2), for one component. `covariances` must have no degrees of freedom and no scale."""

    def sample_base(self, chains: int, rng: Generator) -> NormalBase:
        base = super().sample_base(chains, rng)
        return base._replace(hyper=replace(base.hyper, whitening=torch.zeros_like(base.hyper.whitening)))

    def log_prior(self, base: NormalBase, atoms: Named) -> Tensor:
        return (self.layout.outcomes + 1) * log_determinant(atoms["whitening"]).sum(1)


def _members(values: Tensor, allocation: Allocation) -> Members:
    return Members(values, allocation.labels, allocation.counts[:, 0], {"moments": allocation.scatter})
