"""What users ask of a fitted mean-constrained mixture."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchbnp.data.reading.frames import as_frame
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.records import Records
from torchbnp.data.structures.row_labels import aligned_with
from torchbnp.modelling.draws import ALL
from torchbnp.modelling.table_making import NamedTables
from torchbnp.modelling.zero_mean_fit import DENSITY_DRAWS, ZeroMeanFit
from torchbnp.models.constrained.methods import describe
from torchbnp.models.constrained.problem import ConstrainedProblem
from torchbnp.posterior.predictive import PREDICTIVE_DRAWS, pooled
from torchbnp.reporting.results import Tables
from torchbnp.reporting.words import Description, listed

if TYPE_CHECKING:
    from torchbnp.plots.chart import Chart


class ConstrainedFit(ZeroMeanFit):
    """Methods return tidy tables in the user's units, with the central `interval` from `lower` to `upper`.

    >>> frame = torchbnp.example_data("penguins")[["bill_length_mm", "bill_depth_mm"]].dropna()
    >>> model = torchbnp.MeanConstrainedMixture(columns=frame.columns, mean=frame.mean().to_dict())
    >>> fit = model.fit(frame)
    """

    problem: ConstrainedProblem
    cells_per_row = 1

    def density(self, variable: str | None = None, *, values: Any = None, interval: float = 0.9) -> pd.DataFrame:
        """Of one column, or by default of each.

        variable: the column.
        values: replaces the default grid.
        interval: the probability between `lower` and `upper`.

        Returns a table of `variable`, `value`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.density()
        """
        kept = self.draws.thinned(DENSITY_DRAWS)
        mixture = self.problem.mixture(self.draws.records(kept))
        marginals = {name: mixture.marginal([j]) for j, name in enumerate(self.problem.model.columns)}
        return self._densities(marginals, variable, values, interval, kept)

    def joint_density(self, columns: Sequence[str] | None = None, interval: float = 0.9) -> pd.DataFrame:
        """Of two columns, by default the first two.

        columns: two of the model's.
        interval: the probability between `lower` and `upper`.

        Returns a table of `variable`, `value`, `other_variable`, `other_value`, `mean`, `lower`, `upper` and
        diagnostics.

        >>> fit.joint_density()
        """
        kept = self.draws.thinned(DENSITY_DRAWS)
        return self._surface(
            self.problem.mixture(self.draws.records(kept)), self.problem.model.columns, columns, interval, kept
        )

    def predict(self, data: pd.DataFrame, *, interval: float = 0.9) -> pd.DataFrame:
        """The density of each new row, since this model has nothing else to predict from.

        data: new rows, with the fitted columns.
        interval: the probability between `lower` and `upper`.

        Returns a table of `row`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.predict(frame.head(3))
        """
        table, kept = Table.of(as_frame(data, self.model.columns)), self.draws.thinned(DENSITY_DRAWS)
        table.require_columns(self.model.columns)
        values = {name: table.numbers(name) for name in self.model.columns}
        for name, column in values.items():
            table.require(name, ~np.isnan(column), "is missing, and a density needs every column")
        densities = (
            self.problem.mixture(self.draws.records(kept))
            .log_density(torch.tensor(np.column_stack([*values.values()])))
            .exp()
        )
        return aligned_with(
            self.draws.bands(densities, {"row": table.row_labels.to_flat_index()}, interval, kept), table.row_labels
        )

    def predictive_distribution(self) -> dist.MixtureSameFamily:
        """The posterior predictive distribution of a row's columns, as a Pyro mixture.

        Returns the distribution.

        >>> fit.predictive_distribution()
        """
        kept = self.draws.thinned(PREDICTIVE_DRAWS)
        return pooled(self.problem.mixture(self.draws.records(kept)), self.draws.weights(kept))

    def likelihood_draws(self, rows: Records) -> slice:
        return ALL

    def row_log_likelihoods(self, rows: Records, kept: slice) -> Tensor:
        return self.problem.mixture(self.draws.records(kept)).log_density(torch.from_numpy(rows.recorded))

    def replicate(self, kept: slice, rng: Generator) -> Floats:
        return self.problem.mixture(self.draws.records(kept)).sample(len(self.problem.data), rng).numpy()

    def answer(self, tables: Tables) -> str:
        peaks = tables["density"].loc[tables["density"].groupby("variable", sort=False)["mean"].idxmax()]
        places = [f"{name} = {value:.3g}" for name, value in zip(peaks["variable"], peaks["value"], strict=True)]
        return f"The estimated density is highest near {listed(places)}."

    def describe(self) -> Description:
        return describe(self.problem)

    def tables(self, interval: float) -> NamedTables:
        yield "density", self.density(interval=interval)
        if len(self.model.columns) > 1:
            yield "joint_density", self.joint_density(interval=interval)

    def charts(self, tables: Tables, interval: float) -> Iterator["Chart"]:
        from torchbnp.plots.chart import Kinds, band_caption, charts_of
        from torchbnp.plots.densities import density_contours, marginal_densities

        kinds: Kinds = {
            "density": ("Densities", band_caption(interval), marginal_densities),
            "joint_density": ("Joint density", band_caption(interval), density_contours),
        }
        return charts_of(kinds, tables)
