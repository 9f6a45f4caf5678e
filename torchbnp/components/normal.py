"""Normal components for a static mixture, on rows whose values are points or intervals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.components import fused_split_merge
from torchbnp.components.bases import ConjugateBase, IndependentBase, Sums
from torchbnp.components.covariances import CovariancePrior, DiagonalCovariancePrior, covariance_of, inverse_factor
from torchbnp.components.family import ComponentFamily, Members, SplitGain
from torchbnp.components.means import CommonMeans
from torchbnp.components.settings import Hyperpriors, Normal
from torchbnp.components.split_merge import split_or_merge
from torchbnp.data.structures.columns import Column, overridden
from torchbnp.distributions import draws
from torchbnp.distributions.seeding import seeded_from
from torchbnp.ops.passes.fusion.reference import fuse
from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.rows.allocation.reference import Allocation, allocate, log_densities, log_determinant, tally
from torchbnp.ops.rows.latents.reference import update_latents
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.rows.row_weights.reference import draw_row_labels
from torchbnp.ops.runtime.jit import MOST_UNROLLED


class NormalBase(NamedTuple):
    hyper: Any  # of the means
    scale: Tensor  # of the covariances


@dataclass(frozen=True)
class NormalFamily(ComponentFamily):
    """Atoms are `means`, (chain, component, column), and `whitening`, the inverse Cholesky factors of covariances."""

    means: IndependentBase | ConjugateBase
    covariances: CovariancePrior
    rows: Rows

    def sample_base(self, chains: int, rng: Generator) -> NormalBase:
        with seeded_from(rng):
            return NormalBase(self.means.sample_hyper(chains), self.covariances.sample_scale(chains))

    def sample_atoms(self, base: NormalBase, chains: int, components: int, rng: Generator) -> Named:
        nothing = base.scale.new_zeros(chains, components, *base.scale.shape[1:])
        sums = Sums(nothing[..., 0, 0], nothing[..., 0], nothing, nothing[..., 0])
        return self.means.draw_atoms(base.hyper, self.covariances, base.scale, sums, rng)

    def simulate(self, atoms: Named, labels: Tensor, rng: Generator) -> Members:
        return simulate_members(self.rows, atoms, labels, rng)

    def observing(self, values: Tensor) -> Self:
        return replace(self, rows=self.rows.observing(values))

    def prior_distributions(self) -> dict[str, Any]:
        return self.means.prior_distributions() | self.covariances.prior_distributions()

    def start(self, atoms: Named, rng: Generator) -> tuple[Named, Tensor]:
        """Centres each component on a random row. All are round: in many dimensions, random shapes would decide."""
        (chains, components, _), lower = atoms["means"].shape, self.rows.lower
        values = draws.normal(lower, rng, (chains, *lower.shape[1:])).clamp(lower, self.rows.upper)
        picked = torch.randint(values.shape[2], (chains, components, 1), generator=rng, device=values.device)
        roots = torch.where(self.covariances.fixed, 1, self.covariances.scale_mean.rsqrt())
        return {
            "means": values.mT.take_along_dim(picked, 1),
            "whitening": roots.diag().repeat(chains, components, 1, 1),
        }, values

    def allocate(self, atoms: Named, log_weights: Tensor, values: Tensor, rng: Generator) -> Members:
        """Draw P(s_i = k) ∝ w_k N(y_i | μ_k, Σ_k), and sum each component's rows."""
        means, key = atoms["means"][:, None], new_key(values, rng)
        if log_weights.dim() == 3:
            labels = draw_row_labels(values, log_weights, atoms["means"], atoms["whitening"], key)
            return members_of(values, tally(values, self.rows, labels, means))
        return members_of(values, allocate(values, self.rows, log_weights[:, None], means, atoms["whitening"], key))

    def update(self, base: NormalBase, atoms: Named, members: Members, rng: Generator) -> tuple[Any, Named, Tensor]:
        """Draw the base's parameters, then each (μ_k, Σ_k), then the latent values within their intervals."""
        hyper, scale = draw_base(self, base, atoms, members.counts, rng)
        sums = Sums(members.counts, members.statistics["totals"], members.statistics["scatter"], atoms["means"])
        atoms, values = self.means.draw_atoms(hyper, self.covariances, scale, sums, rng), members.values
        if self.rows.latent_columns:
            means, key = atoms["means"][:, None], new_key(values, rng)
            values = update_latents(values, self.rows, members.labels, means, atoms["whitening"], key)
        return NormalBase(hyper, scale), atoms, values

    def regroup(
        self, base: NormalBase, atoms: Named, members: Members, split_gain: SplitGain, rng: Generator
    ) -> tuple[Named, Members, Named]:
        if members.values.shape[2] < 2:
            return atoms, members, {}
        given = self.means, self.covariances, *base, atoms, members, split_gain
        if type(self.covariances) is CovariancePrior and members.values.shape[1] <= MOST_UNROLLED:
            atoms, members, accepted = fuse(split_or_merge, fused_split_merge.split_or_merge, base.scale, rng, *given)
        else:
            atoms, members, accepted = split_or_merge(*given, rng)
        return atoms, members, {"split_merge": accepted}

    def log_densities(self, atoms: Named, values: Tensor) -> Tensor:
        whitening, residuals = atoms["whitening"], values[:, None] - atoms["means"][..., None]
        whitened = whitening @ residuals if values.shape[1] > 1 else whitening * residuals
        return log_peaks(whitening)[..., None] - 0.5 * whitened.square_().sum(2)

    def log_mixture(self, atoms: Named, log_masses: Tensor, values: Tensor) -> Tensor:
        """The fused kernel's single precision would lose a small mass's digits, so the largest is taken out."""
        largest = log_masses.amax(1, True)
        relative = (log_masses - largest).nan_to_num(0.0, neginf=-torch.inf)
        return largest + log_densities(values, relative, atoms["means"], atoms["whitening"])

    def log_joint(self, base: NormalBase, atoms: Named, members: Members) -> Tensor:
        whitening = atoms["whitening"]
        return (
            log_likelihood_of(whitening, members)
            + self.means.log_prior(base.hyper, atoms)
            + self.covariances.log_prior(base.scale, whitening)
        )

    def record(self, base: NormalBase, atoms: Named) -> Named:
        scale = {"covariance_scale": base.scale} if self.covariances.learns_scale else {}
        return (
            self.means.record(base.hyper)
            | scale
            | {"means": atoms["means"], "covariances": covariance_of(atoms["whitening"])}
        )


def draw_base(family: Any, base: NormalBase, atoms: Named, counts: Tensor, rng: Generator) -> NormalBase:
    """For a family with `means` and `covariances`, given the occupied components. The others must be redrawn next."""
    occupied, scale = counts.clamp(max=1), base.scale
    hyper = family.means.draw_hyper(base.hyper, atoms, occupied, rng)
    if family.covariances.learns_scale:
        scale = family.covariances.draw_scale(atoms["whitening"], occupied, rng)
    return NormalBase(hyper, scale)


def build_normal(
    settings: Normal, columns: Sequence[Column], mean: Tensor, variance: Tensor, rows: Rows
) -> NormalFamily:
    """`mean` and `variance` are the columns' own, on the standard scale."""
    size, learned, spread = len(columns), bool(settings.hyperpriors), settings.hyperpriors or Hyperpriors()
    binary = torch.tensor([len(column.labels) == 2 for column in columns])
    within = torch.where(binary, 1, settings.variance_share * variance)  # fixed at 1 for a binary column
    variance = torch.where(binary, 2, variance)

    centre = overridden(mean, settings.mean, columns, 1)
    centre_variance = overridden(variance, spread.centre_variance, columns, 2)
    means: IndependentBase | ConjugateBase
    if settings.base == "conjugate":
        shrinkage = settings.shrinkage or settings.variance_share
        means = ConjugateBase(centre, centre_variance, shrinkage, spread.shrinkage_shape, learned)
    else:
        df = spread.spread_df or size + 2.0
        between = overridden(variance, settings.mean_variance, columns, 2) * (df - size - 1)
        means = IndependentBase(CommonMeans(centre, centre_variance, df, between), learned)

    prior, block = (CovariancePrior, size) if settings.covariance == "full" else (DiagonalCovariancePrior, 1)
    df, scale_df = settings.df or block + 2.0, (spread.scale_df or block + 2.0) if learned else math.inf
    scale = overridden(within, settings.variance, columns, 2) * (df - block - 1)
    return NormalFamily(means, prior(df, scale_df, scale, binary), rows)


def log_peaks(whitening: Tensor) -> Tensor:
    return log_determinant(whitening) - whitening.shape[-1] * LOG_ROOT_TWO_PI


def simulate_members(rows: Rows, atoms: Named, labels: Tensor, rng: Generator) -> Members:
    centres = atoms["means"].take_along_dim(labels[..., None], 1)
    factors = inverse_factor(atoms["whitening"]).take_along_dim(labels[..., None, None], 1)
    values = (centres + (factors * draws.normal(centres, rng)[..., None, :]).sum(-1)).mT.contiguous()
    return members_of(values, tally(values, rows, labels, atoms["means"][:, None]))


def log_likelihood_of(whitening: Tensor, members: Members) -> Tensor:
    """Of the values given their labels, from the scatter about the means."""
    squares = ((whitening @ members.statistics["scatter"]) * whitening).sum((1, 2, 3))
    return (members.counts * log_peaks(whitening)).sum(1) - 0.5 * squares


def members_of(values: Tensor, allocation: Allocation) -> Members:
    statistics = {"totals": allocation.totals[:, 0], "scatter": allocation.scatter}
    return Members(values, allocation.labels, allocation.counts[:, 0], statistics)
