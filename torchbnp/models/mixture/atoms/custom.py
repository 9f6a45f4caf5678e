"""Components that the user defined."""

from typing import cast

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution

from torchbnp.components.settings import Component
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.records import Records
from torchbnp.distributions.seeding import seeded_from
from torchbnp.models.mixture.atoms.base import Atoms
from torchbnp.posterior.mixture import CELLS_PER_CHUNK


class CustomAtoms(Atoms):
    def row_log_likelihoods(self, rows: Records, kept: slice) -> Tensor:
        log_weights = self.draws.tensor("log_weights", kept)
        atoms = self.draws.tensor("atoms", kept).flatten(0, 1)
        step = max(1, CELLS_PER_CHUNK // (len(rows) * atoms.shape[1]))
        chunks = zip(log_weights.flatten(0, 1).split(step), atoms.split(step), strict=True)
        parts = [(weights[..., None] + self._under(chunk, rows)).logsumexp(1) for weights, chunk in chunks]
        return torch.cat(parts).unflatten(0, log_weights.shape[:2])

    def by_component(self, rows: Records, kept: slice) -> Tensor:
        return self._under(self.draws.tensor("atoms", kept).flatten(0, 1), rows)

    def simulate(self, atoms: Tensor, rng: Generator) -> Floats:
        with seeded_from(rng):
            return self._component.likelihood(self.draws.tensor("atoms").flatten(0, 2)[atoms]).sample().numpy()

    def distribution(self, kept: slice, used: Tensor) -> Distribution:
        return self._component.likelihood(self.draws.tensor("atoms", kept).flatten(0, 2)[used])

    @property
    def _component(self) -> Component:
        return cast(Component, self.problem.model.component)

    def _under(self, atoms: Tensor, rows: Records) -> Tensor:
        return self._component.likelihood(atoms[:, :, None]).log_prob(torch.from_numpy(rows.recorded))
