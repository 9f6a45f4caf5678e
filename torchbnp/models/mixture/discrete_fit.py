"""The fit of a mixture that has count or nominal columns."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchbnp.base.errors import InputError
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.records import Records
from torchbnp.data.structures.row_labels import aligned_with
from torchbnp.modelling.fit import NamedTables
from torchbnp.models.mixture.discrete_curves import DiscreteCurves, DiscreteDraws
from torchbnp.models.mixture.normal_fit import UNFUSED, NormalMixtureFit
from torchbnp.posterior.bands import band_table
from torchbnp.posterior.intervals import row_log_likelihoods
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.pointwise import row_blocks
from torchbnp.reporting.results import Tables

if TYPE_CHECKING:
    from torchbnp.plots.chart import Chart

CURVE_DRAWS = 2000


class DiscreteMixtureFit(NormalMixtureFit):
    """Here `at`, `by`, a response and a covariate may also be counts or nominal columns.

    A count's `density` is the probability of each value, and a nominal column has `level_shares`.

    >>> frame = torchbnp.example_data("voters")
    >>> model = torchbnp.Mixture(columns={"age": "continuous", "news_days": "count", "vote": "nominal"})
    >>> fit = model.fit(frame)
    >>> fit.level_shares("vote", at={"news_days": 7})
    """

    cells_per_row = 30

    def row_log_likelihoods(self, rows: Records, kept: slice) -> Tensor:
        return self._log_likelihoods(rows, kept, 0.0) + torch.from_numpy(rows.log_stretch())

    def _log_likelihoods(self, rows: Records, kept: slice, log_factors: Tensor | float) -> Tensor:
        """On the standard scale, with each component's term multiplied by a factor."""
        bounds = [torch.from_numpy(bound) for bound in rows.with_columns(self.problem.normal_places).intervals()]
        parts = []
        for block in row_blocks(len(rows), self.cells_per_row * len(self.draws.weights(kept))):
            mixture, offsets = self._for_rows(rows.select(block), kept)
            parts.append(row_log_likelihoods(mixture, bounds[0][block], bounds[1][block], offsets + log_factors))
        return torch.cat(parts, 2)

    def _for_rows(self, rows: Records, kept: slice) -> tuple[GaussianMixture, Tensor]:
        return self._mixture(kept), self._discrete(kept).log_likelihoods(rows.recorded[:, self.problem.discrete_places])

    def _predict(self, rows: Records, target: int, index: pd.Index, interval: float) -> pd.DataFrame:
        outcome, recorded = rows.columns[target], rows.recorded.copy()
        if not outcome.is_discrete:
            return super()._predict(rows, target, index, interval)
        recorded[:, target] = np.nan
        rows, kept = (
            replace(rows, recorded=recorded),
            self._affordable(len(outcome.labels) * self._likelihood_cost(rows) + 1),
        )
        factors = self._discrete(kept).summaries(outcome.name).log().split(1, 3)
        values = torch.stack([self._log_likelihoods(rows, kept, each) for each in factors], 3)
        values = (values - self._log_likelihoods(rows, kept, 0.0)[..., None]).exp()
        axes = {"row": index.to_flat_index()} | ({"level": outcome.labels} if outcome.labels else {})
        return aligned_with(band_table(values, axes, interval, self.draws.weighting(kept)), index)

    def _discrete(self, kept: slice) -> DiscreteDraws:
        nothing = self.draws.tensor("log_weights", kept)[..., None][..., :0]
        atoms = {
            name: self.draws.tensor(name, kept) if name in self.posterior else nothing
            for name in ("count_logits", "log_levels")
        }
        atoms["log_size"] = (
            self.draws.tensor("log_size", kept)[:, :, None] if self.problem.discrete.counts else nothing[:, :, :1]
        )
        return DiscreteDraws(
            self.problem.records.with_columns(self.problem.discrete_places), self.problem.discrete, atoms
        )

    def _mixture(self, kept: slice) -> GaussianMixture:
        if self.problem.normal_places:
            return super()._mixture(kept)
        log_weights = self.draws.tensor("log_weights", kept)
        return GaussianMixture(
            log_weights, log_weights.new_zeros(*log_weights.shape, 0), log_weights.new_zeros(*log_weights.shape, 0, 0)
        )

    def _curves(self, interval: float, cost: float, exact: bool = False) -> DiscreteCurves:
        records = self._curve_records()
        kept = max(self._affordable(len(records.groups()) * max(cost, 1)), self.draws.thinned(CURVE_DRAWS), key=_step)
        weighting, discrete = self.draws.weighting(kept), self._discrete(kept)
        return DiscreteCurves(self._group_mixtures(kept), records, interval, weighting, exact, discrete=discrete)

    def _curve_records(self) -> Records:
        return self.problem.records.with_columns(self.problem.normal_places)

    def _group_mixtures(self, kept: slice) -> GaussianMixture:
        return self._mixture(kept).map(lambda draws: draws[:, :, None])

    def _likelihood_cost(self, rows: Records) -> float:
        return UNFUSED * len(rows) + super()._likelihood_cost(rows.with_columns(self.problem.normal_places))

    def _by_component(self, kept: slice, rows: Records) -> Tensor:
        mixture, offsets = self._for_rows(rows, kept)
        offsets = (offsets + mixture.log_weights[..., None] - self._mixture(kept).log_weights[..., None]).nan_to_num(
            0.0
        )
        normal = rows.with_columns(self.problem.normal_places)
        return offsets.flatten(0, 1) + (super()._by_component(kept, normal) if normal.columns else 0)

    def _simulate(self, atoms: Tensor, rng: Generator) -> Floats:
        discrete, shape = self._discrete(slice(None)), self.posterior["log_weights"].shape
        flat = {name: values.expand(*shape, -1).flatten(0, 2)[None] for name, values in discrete.atoms.items()}
        values = discrete.layout.simulate(flat, atoms[None], rng)[0].T.numpy()
        return np.hstack([super()._simulate(atoms, rng), values]) if self.problem.normal_places else values

    def _atom_distribution(self, kept: slice, used: Tensor) -> dist.MultivariateNormal:
        if self.problem.discrete_places:
            raise InputError("Pyro has no one distribution for columns of mixed types; use sample_predictive")
        return super()._atom_distribution(kept, used)

    def _curve_tables(self, interval: float) -> NamedTables:
        yield from super()._curve_tables(interval)
        discrete, response = self.model._discrete, self.model.response
        if counts := [name for name in discrete if self.model.columns[name].type == "count"]:
            yield (
                "count_probabilities",
                pd.concat([self.density(name, interval=interval) for name in counts], ignore_index=True),
            )
        covariates = [
            name for name in self.model.columns if name != response and (name in discrete or response in discrete)
        ]
        if response and covariates:
            tables = [self._curves(interval, 1).regression(response, name, None) for name in covariates]
            yield "regression", pd.concat(tables, ignore_index=True)

    def charts(self, tables: Tables, interval: float) -> Iterator["Chart"]:
        from torchbnp.models.mixture.discrete_figures import charts

        yield from super().charts(tables, interval)
        yield from charts(self.problem.records, tables, interval)


def _step(kept: slice) -> int:
    return kept.step
