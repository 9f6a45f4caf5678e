"""Components that are a normal times counts and nominal columns, under common weights or those of groups."""

from dataclasses import dataclass

import numpy as np
import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchbnp.base.errors import InputError
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.records import Records
from torchbnp.models.mixture.atoms.base import UNFUSED, Atoms
from torchbnp.models.mixture.atoms.normal import NormalAtoms
from torchbnp.models.mixture.atoms.weighing import CommonWeights, GroupWeights
from torchbnp.models.mixture.discrete_curves import DiscreteCurves, DiscreteDraws
from torchbnp.posterior.intervals import row_log_likelihoods
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.pointwise import row_blocks

CURVE_DRAWS = 2000


@dataclass(frozen=True)
class ProductAtoms(Atoms):
    """Either factor may have no columns. The discrete one gives each row weights of its own."""

    normal: NormalAtoms
    weights: CommonWeights | GroupWeights

    cells_per_row = 30

    def discrete(self, kept: slice) -> DiscreteDraws:
        problem = self.problem
        nothing = self.draws.tensor("log_weights", kept)[..., None][..., :0]
        atoms = {"count_logits": nothing, "log_levels": nothing, "log_size": nothing[:, :, :1]}
        if problem.discrete.counts:
            atoms["count_logits"] = self.draws.tensor("count_logits", kept)
            atoms["log_size"] = self.draws.tensor("log_size", kept)[:, :, None]
        if problem.discrete.sizes:
            atoms["log_levels"] = self.draws.tensor("log_levels", kept)
        return DiscreteDraws(problem.records.with_columns(problem.discrete_places), problem.discrete, atoms)

    def for_rows(self, rows: Records, kept: slice) -> tuple[GaussianMixture, Tensor]:
        """As `NormalAtoms.for_rows`."""
        mixture, offsets = self.weights.for_rows(self.normal.mixture(kept), rows, kept)
        return mixture, self.discrete(kept).log_likelihoods(rows.recorded[:, self.problem.discrete_places]) + offsets

    def curves(self, interval: float, cost: float, exact: bool) -> DiscreteCurves:
        records = self.weights.in_groups(self._normal_columns(self.problem.records))
        affordable = self.affordable(len(records.groups()) * max(cost, 1))
        kept = max(affordable, self.draws.thinned(CURVE_DRAWS), key=lambda draws: draws.step)
        mixture = self.weights.by_group(self.normal.mixture(kept), kept)
        weighting = self.draws.weighting(kept)
        return DiscreteCurves(mixture, records, interval, weighting, exact, discrete=self.discrete(kept))

    def row_log_likelihoods(self, rows: Records, kept: slice) -> Tensor:
        return self.standard_log_likelihoods(rows, kept) + torch.from_numpy(rows.log_stretch())

    def standard_log_likelihoods(self, rows: Records, kept: slice, log_factors: Tensor | float = 0.0) -> Tensor:
        """With each component's term multiplied by a factor."""
        lower, upper = map(torch.from_numpy, self._normal_columns(rows).intervals())
        parts = []
        for block in row_blocks(len(rows), self.cells_per_row * len(self.draws.weights(kept))):
            mixture, offsets = self.for_rows(rows.select(block), kept)
            parts.append(row_log_likelihoods(mixture, lower[block], upper[block], offsets + log_factors))
        return torch.cat(parts, 2)

    def by_component(self, rows: Records, kept: slice) -> Tensor:
        """A group's weights enter as their ratio to the common ones, by which the caller multiplies."""
        mixture, offsets = self.for_rows(rows, kept)
        common = self.draws.tensor("log_weights", kept)
        terms = (offsets + mixture.log_weights[..., None] - common[..., None]).nan_to_num(0.0).flatten(0, 1)
        if not self.problem.normal_places:
            return terms
        return terms + self.normal.by_component(self._normal_columns(rows), kept)

    def simulate(self, atoms: Tensor, rng: Generator) -> Floats:
        discrete = self.discrete(slice(None))
        shape = self.draws.posterior["log_weights"].shape
        flat = {name: values.expand(*shape, -1).flatten(0, 2)[None] for name, values in discrete.atoms.items()}
        values = discrete.layout.simulate(flat, atoms[None], rng)[0].T.numpy()
        return np.hstack([self.normal.simulate(atoms, rng), values]) if self.problem.normal_places else values

    def distribution(self, kept: slice, used: Tensor) -> dist.MultivariateNormal:
        if self.problem.discrete_places:
            raise InputError("Pyro has no one distribution for columns of mixed types; use sample_predictive")
        return self.normal.distribution(kept, used)

    def new_labels(self, kept: slice, rng: Generator) -> Tensor:
        return self.weights.new_labels(kept, rng)

    def cost(self, rows: Records) -> float:
        return UNFUSED * len(rows) + self.normal.cost(self._normal_columns(rows))

    def _normal_columns(self, rows: Records) -> Records:
        return rows.with_columns(self.problem.normal_places)
