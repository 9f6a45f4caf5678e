"""A fitted probit model's draws, in the forms that its tables are made from."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from torchbnp.base.errors import InputError, suggestion
from torchbnp.data.reading.frames import as_frame
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.covariates import describe_rows, read_covariates_like, representative_rows
from torchbnp.modelling.draws import Draws
from torchbnp.models.probit.latent import Latent
from torchbnp.models.probit.problem import ProbitProblem

# Summaries use all draws while that takes few enough (draw, row, component) cells, and evenly spaced ones beyond.
CELLS, FEWEST_DRAWS = 1e8, 1000  # on fewer draws, chance alone would keep a table from its aims


@dataclass(frozen=True)
class Fitted:
    problem: ProbitProblem
    draws: Draws

    def affordable(self, rows: float) -> slice:
        """The draws on which to evaluate every component at so many rows."""
        return self.draws.thinned(max(FEWEST_DRAWS, int(CELLS / (rows * self.draws.posterior.sizes["component"]))))

    def latent(self, kept: slice) -> Latent:
        problem = self.problem
        weights, coefficients, covariances = (
            self.draws.tensor(name, kept).flatten(0, 1) for name in ("log_weights", "coefficients", "covariances")
        )
        ordinal = [(j, column) for j, column in enumerate(problem.columns) if column.is_ordinal]
        edges = {j: torch.from_numpy(column.edges).repeat(len(weights), 1) for j, column in ordinal}
        if problem.free:
            inner = (
                self.draws.tensor("cutoffs", kept).flatten(0, 1).split([size - 3 for size in problem.free.values()], 1)
            )
            for j, cutoffs in zip(problem.free, inner, strict=True):
                edges[j][:, 2:-2] = cutoffs
        matrices = problem.layout.matrix(coefficients)
        return Latent(weights, matrices, covariances, edges, problem.columns, self.draws.posterior.sizes["chain"])

    def new_rows(self, data: pd.DataFrame | None) -> tuple[pd.DataFrame, Tensor]:
        """Their labels and their terms. By default, the fitted rows' patterns or a few that stand for them."""
        fitted = self.problem.data.covariates
        rows = representative_rows(fitted) if data is None else read_covariates_like(Table.of(data), fitted)
        index = (rows if data is None else as_frame(data)).index.to_flat_index()
        labels = pd.DataFrame({"row": index, "pattern": describe_rows(rows)})
        return labels, torch.from_numpy(self.problem.data.matrix(rows))

    def indices(self, names: str | Sequence[str], known: list[str]) -> list[int]:
        """The places of some outcomes, which must be among those `known`."""
        names = list(dict.fromkeys([names] if isinstance(names, str) else names))
        for name in set(names) - set(known):
            raise InputError(f"'{name}' is not an outcome that this applies to; {suggestion(name, known)}")
        if not names:
            raise InputError("there is no outcome that this applies to")
        return [list(self.problem.model.outcomes).index(name) for name in names]

    def ordinal(self, names: str | Sequence[str] | None) -> list[int]:
        known = [column.name for column in self.problem.columns if column.is_ordinal]
        return self.indices(known if names is None else names, known)
