"""One outcome of a fitted probit model, for the results that all models of a response share."""

import pandas as pd
import torch
from torch import Generator

from torchbnp.distributions.responses import LevelResponses, NormalResponses, Responses
from torchbnp.modelling.regressor import AnyGroups, Regressor
from torchbnp.models.probit.fitted import Fitted
from torchbnp.ops.primitives.normal.reference import normal_masses


class OutcomeRegressor(Regressor):
    """Its link is the latent value's mean, on the scale of `coefficients`."""

    def __init__(self, fitted: Fitted, outcome: int) -> None:
        data = fitted.problem.data
        self._design = data.designs[outcome]
        super().__init__(fitted.problem.columns[outcome], data.covariates, self._design.columns, fitted.draws)
        self._fitted = fitted
        self._outcome = outcome
        self.cells_per_row = 4 * fitted.draws.posterior.sizes["component"] * (len(self.column.labels) + 2)

    def is_discrete(self, name: str) -> bool:
        return self._design.is_discrete(name, self.fitted[name])

    def responses(self, rows: pd.DataFrame, groups: AnyGroups, kept: slice, rng: Generator | None = None) -> Responses:
        latent, column, outcome = self._fitted.latent(kept), self.column, self._outcome
        terms = torch.from_numpy(self._fitted.problem.data.matrix(rows))
        by_chain = latent.chains, -1
        log_weights = latent.log_weights[:, None].unflatten(0, by_chain)
        means = (terms @ latent.coefficients[:, :, outcome].mT).unflatten(0, by_chain)
        sds = latent.covariances[:, None, :, outcome, outcome].sqrt().unflatten(0, by_chain)
        link = column.centre + column.scale * (log_weights.exp() * means).sum(3)
        if not column.is_ordinal:
            return NormalResponses(link, log_weights, column.centre + column.scale * means, column.scale * sds)
        edges = latent.edges[outcome].unflatten(0, by_chain)[:, :, None, None]
        masses = normal_masses((edges - means[..., None]) / sds[..., None])
        return LevelResponses(link, (log_weights.exp()[..., None] * masses).sum(3).log())
