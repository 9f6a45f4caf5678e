"""The fit of a mixture whose components the user defined."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from torchbnp.base.errors import InputError
from torchbnp.modelling.table_making import NamedMakers
from torchbnp.models.mixture.atoms.custom import CustomAtoms
from torchbnp.models.mixture.fit import MixtureFit
from torchbnp.posterior.bands import band_table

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
    def _atoms(self) -> CustomAtoms:
        return CustomAtoms(self.problem, self.draws)

    def _curve_makers(self, interval: float) -> NamedMakers:
        first, *others = self.problem.model.columns
        if not others:
            yield "density", partial(self.density, first, interval=interval)
