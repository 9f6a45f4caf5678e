"""The fit of a mixture whose components the user defined."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd
import torch
from torch import Generator, Tensor
from torch.distributions import Distribution

from torchbnp.base.errors import InputError
from torchbnp.components.settings import Component
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.records import Records
from torchbnp.distributions.seeding import seeded_from
from torchbnp.modelling.fit import NamedTables
from torchbnp.models.mixture.fit import MixtureFit
from torchbnp.posterior.bands import band_table
from torchbnp.posterior.mixture import CELLS_PER_CHUNK

GRID_POINTS = 150


class CustomMixtureFit(MixtureFit):
    def density(self, variable: str, *, values: Sequence[float] | None = None, interval: float = 0.9) -> pd.DataFrame:
        """The density, or the probability of each whole number, for a model of one column."""
        records = self.problem.records
        if [variable] != [column.name for column in records.columns]:
            raise InputError(f"with components of your own, a density needs '{variable}' to be the model's only column")
        if values is None:
            grid = np.linspace(records.recorded.min(), records.recorded.max(), GRID_POINTS)
            values = np.unique(grid.round() if (records.recorded % 1 == 0).all() else grid).tolist()
        rows = self.problem.read_new(pd.DataFrame({variable: values}))
        kept = self.likelihood_draws(rows)
        axes = {"variable": variable, "value": rows.recorded[:, 0]}
        return band_table(self.row_log_likelihoods(rows, kept).exp(), axes, interval, self.draws.weighting(kept))

    @property
    def _component(self) -> Component:
        return cast(Component, self.problem.model.component)

    def row_log_likelihoods(self, rows: Records, kept: slice) -> Tensor:
        log_weights, atoms = self.draws.tensor("log_weights", kept), self.draws.tensor("atoms", kept).flatten(0, 1)
        step = max(1, CELLS_PER_CHUNK // (len(rows) * atoms.shape[1]))
        chunks = zip(log_weights.flatten(0, 1).split(step), atoms.split(step), strict=True)
        parts = [(weights[..., None] + self._under(chunk, rows)).logsumexp(1) for weights, chunk in chunks]
        return torch.cat(parts).unflatten(0, log_weights.shape[:2])

    def _by_component(self, kept: slice, rows: Records) -> Tensor:
        return self._under(self.draws.tensor("atoms", kept).flatten(0, 1), rows)

    def _under(self, atoms: Tensor, rows: Records) -> Tensor:
        return self._component.likelihood(atoms[:, :, None]).log_prob(torch.from_numpy(rows.recorded))

    def _simulate(self, atoms: Tensor, rng: Generator) -> Floats:
        with seeded_from(rng):
            return self._component.likelihood(self.draws.tensor("atoms").flatten(0, 2)[atoms]).sample().numpy()

    def _atom_distribution(self, kept: slice, used: Tensor) -> Distribution:
        return self._component.likelihood(self.draws.tensor("atoms", kept).flatten(0, 2)[used])

    def _curve_tables(self, interval: float) -> NamedTables:
        first, *others = self.problem.model.columns
        if not others:
            yield "density", self.density(first, interval=interval)
