"""Normal components, for numeric and ordinal columns."""

import numpy as np
import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.records import Records
from torchbnp.models.mixture.atoms.base import Atoms
from torchbnp.posterior.intervals import row_log_likelihoods
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.mixture_curves import MixtureCurves


class NormalAtoms(Atoms):
    """Rows that are given to it have those columns alone."""

    def mixture(self, kept: slice) -> GaussianMixture:
        log_weights = self.draws.tensor("log_weights", kept)
        if not self.problem.normal_places:
            no_means = log_weights.new_zeros(*log_weights.shape, 0)
            return GaussianMixture(log_weights, no_means, no_means.diag_embed())
        return GaussianMixture(log_weights, self.draws.tensor("means", kept), self.draws.tensor("covariances", kept))

    def for_rows(self, rows: Records, kept: slice) -> tuple[GaussianMixture, Tensor | None]:
        """The mixture, and whatever each row adds to its log weights."""
        return self.mixture(kept), None

    def curves(self, interval: float, cost: float, exact: bool) -> MixtureCurves:
        kept = self.affordable(max(cost, 1))
        one_group = self.mixture(kept).map(lambda draws: draws[:, :, None])
        return MixtureCurves(one_group, self.problem.records, interval, self.draws.weighting(kept), exact)

    def row_log_likelihoods(self, rows: Records, kept: slice) -> Tensor:
        standard = row_log_likelihoods(self.mixture(kept), *map(torch.from_numpy, rows.intervals()))
        return standard + torch.from_numpy(rows.log_stretch())

    def by_component(self, rows: Records, kept: slice) -> Tensor:
        atoms = self.mixture(kept).map(lambda draws: draws.flatten(0, 1)[:, :, None])
        alone = GaussianMixture(torch.zeros_like(atoms.log_weights), atoms.means, atoms.covariances)
        return row_log_likelihoods(alone, *map(torch.from_numpy, rows.intervals()))

    def simulate(self, atoms: Tensor, rng: Generator) -> Floats:
        chosen = self.mixture(slice(None)).map(lambda draws: draws.flatten(0, 2)[atoms, None])
        standard = chosen.sample(1, rng)[:, 0].numpy()
        columns = self.problem.records.columns[: standard.shape[1]]
        return np.stack([column.to_recorded(values) for column, values in zip(columns, standard.T, strict=True)], 1)

    def distribution(self, kept: slice, used: Tensor) -> dist.MultivariateNormal:
        records = self.problem.records
        order = [records.index_of(name) for name in self.problem.model.columns]
        atoms = self.mixture(kept).map(lambda draws: draws.flatten(0, 2)[used]).marginal(order)
        centre, scale = atoms.means.new_tensor([[records.columns[j].centre, records.columns[j].scale] for j in order]).T
        factor = scale[:, None] * torch.linalg.cholesky(atoms.covariances)
        return dist.MultivariateNormal(centre + scale * atoms.means, scale_tril=factor)

    def cost(self, rows: Records) -> float:
        lower, upper = rows.intervals()
        intervals = ((lower < upper) & (np.isfinite(lower) | np.isfinite(upper))).sum(1)
        return float(np.array([len(rows.columns), 40, 400])[intervals.clip(max=2)].sum())
