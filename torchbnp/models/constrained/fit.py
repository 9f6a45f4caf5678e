"""What users ask of a fitted mean-constrained mixture."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from torchbnp.data.structures.records import Records
from torchbnp.modelling.fit import Results, Tables
from torchbnp.modelling.zero_mean_fit import DENSITY_DRAWS, ZeroMeanFit
from torchbnp.posterior.pointwise import pointwise_table, row_blocks

if TYPE_CHECKING:
    from torchbnp.models.constrained.problem import ConstrainedProblem
    from torchbnp.plots.chart import Chart


class ConstrainedFit(ZeroMeanFit):
    """Methods return tidy tables in the user's units, with the central `interval` from `lower` to `upper`."""

    _problem: "ConstrainedProblem"

    def density(self, variable: str | None = None, *, values: Any = None, interval: float = 0.9) -> pd.DataFrame:
        """Of one column, or by default of each."""
        kept = self._thinned(DENSITY_DRAWS)
        mixture = self._problem.mixture(self._records(kept))
        marginals = {name: mixture.marginal([j]) for j, name in enumerate(self._problem.model.columns)}
        return self._densities(marginals, variable, values, interval, kept)

    def joint_density(self, columns: Sequence[str] | None = None, interval: float = 0.9) -> pd.DataFrame:
        """Of two columns, by default the first two."""
        kept = self._thinned(DENSITY_DRAWS)
        return self._surface(
            self._problem.mixture(self._records(kept)), self._problem.model.columns, columns, interval, kept
        )

    def _log_likelihoods(self, rows: Records) -> Iterator[Tensor]:
        mixture = self._problem.mixture(self._records())
        for block in row_blocks(len(rows), mixture.log_weights[..., 0].numel()):
            yield mixture.log_density(torch.from_numpy(rows.recorded[block]))

    @cached_property
    def _pointwise(self) -> pd.DataFrame:
        rows = self._problem.records
        return pointwise_table({"row": rows.position}, self._log_likelihoods(rows), self._draw_weights())

    def _holdout_results(self, held: Records) -> Results:
        return self._scored_rows({"row": held.position}, self._log_likelihoods(held), slice(None))

    def _model_warnings(self) -> list[str]:
        return []

    def _results(self, interval: float) -> Results:
        tables = self._preview(interval) | {"pointwise": self._pointwise}
        if len(self._problem.model.columns) > 1:
            tables["joint_density"] = self.joint_density(interval=interval)
        return Results(tables, self.criteria())

    def _preview(self, interval: float) -> Tables:
        return {"density": self.density(interval=interval)}

    def _charts(self, tables: Tables, interval: float) -> Iterator["Chart"]:
        from torchbnp.plots.chart import Kinds, band_caption, charts_of
        from torchbnp.plots.densities import density_contours, marginal_densities

        kinds: Kinds = {
            "density": ("Densities", band_caption(interval), marginal_densities),
            "joint_density": ("Joint density", band_caption(interval), density_contours),
        }
        return charts_of(kinds, tables)
