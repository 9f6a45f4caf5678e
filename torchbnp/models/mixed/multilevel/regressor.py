"""A mixed model's response at any rows, with their groups' effects."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.data.reading.table import Table
from torchbnp.data.structures.covariates import find_identifiers, read_covariates_like
from torchbnp.distributions.responses import NormalResponses, Responses
from torchbnp.modelling.draws import Draws
from torchbnp.modelling.regressor import AnyGroups, Groups, Regressor
from torchbnp.modelling.zero_mean_fit import law_mixture
from torchbnp.models.mixed.multilevel.intake import Level, grouping_key
from torchbnp.regression.families.probit import OrdinalProbit

_MOVED = "moved to "  # before the key of a grouping column that a contrast sets


class GroupedRegressor(Regressor):
    """Rows hold each grouping column under its `grouping_key`. Categories beyond the fitted ones are new groups.

    suffixes: with which the names of each level's records end.
    """

    cells_per_row = 12

    def __init__(
        self, problem: Any, levels: list[Level], suffixes: list[str], fitted: pd.DataFrame, draws: Draws
    ) -> None:
        super().__init__(problem.records.columns[0], fitted, problem.model._covariates(), draws)
        self.problem = problem
        self.levels = levels
        self._suffixes = suffixes
        self._grouping = problem.model._grouping_columns()
        self.cells_per_row += 4 * (draws.posterior.sizes.get("errors_component", 0) + len(self.column.labels))

    def read(self, table: Table) -> pd.DataFrame:
        rows = read_covariates_like(table, self.fitted[self.problem.model._covariates()])
        return rows.assign(**{grouping_key(name): self._read_groups(table, name) for name in self._grouping})

    def is_discrete(self, name: str) -> bool:
        if name not in self.fitted:
            return True
        return self.problem.fixed.is_discrete(name, self.fitted[name])

    def settable(self) -> list[str]:
        return list(dict.fromkeys([*self.problem.model._covariates(), *self._grouping]))

    def values_of(self, name: str) -> pd.Series:
        is_only_grouping = name in self._grouping and name not in self.fitted
        return self.fitted[grouping_key(name)] if is_only_grouping else super().values_of(name)

    def with_value(self, rows: pd.DataFrame, name: str, values: Any) -> pd.DataFrame:
        """A row that is given another school keeps the effect of its own class, which lies in its own school."""
        if name in self.fitted:
            return super().with_value(rows, name, values)
        key = grouping_key(name)
        return rows.assign(**{_MOVED + key: pd.Series(values, rows.index, self.fitted[key].dtype)})

    def typical(self) -> dict[str, Any]:
        return {name: value for name, value in super().typical().items() if name in self.problem.model._covariates()}

    def labels_of(self, rows: pd.DataFrame, groups: Groups) -> dict[str, Any]:
        if not self.levels:
            return {}
        is_unseen = np.any([level.index(rows) < 0 for level in self.levels], 0)
        return {"new_subject": is_unseen if groups == "fitted" else groups == "new"}

    def responses(self, rows: pd.DataFrame, groups: AnyGroups, kept: slice, rng: Generator | None = None) -> Responses:
        record = self.draws.records(kept)
        standard = record["coefficients"] @ torch.from_numpy(self.problem.fixed.matrix(rows)).T
        for level, suffix in zip(self.levels, self._suffixes, strict=True):
            is_named = rows[list(map(grouping_key, level.factor.columns))].notna().all(axis=None)
            if groups == "none" or (groups == "named" and not is_named):
                continue
            effects = self._effects_of(rows, level, record, suffix, groups, rng)
            for term, values in enumerate(torch.from_numpy(level.design.matrix(rows)).T):
                standard.addcmul_(effects[..., term], values)
        column = self.problem.column
        return self.given_link(column.centre + column.scale * standard, rows, record)

    def given_link(self, link: Tensor, rows: pd.DataFrame, record: Named) -> Responses:
        """link: of the fixed and random effects."""
        if self.column.labels:
            return OrdinalProbit(link).responses(link, record, link)
        return self.with_errors(link, record, None)

    def with_errors(self, link: Tensor, record: Named, transform: Any) -> Responses:
        errors = law_mixture(record, "errors", self.problem.errors_to_user).map(lambda each: each[:, :, None])
        sds = errors.covariances[..., 0, 0].sqrt()
        return NormalResponses(link, errors.log_weights, link[..., None] + errors.means[..., 0], sds, transform)

    @cached_property
    def _row_shares(self) -> dict[str, Tensor]:
        """Of each level's groups: (1, group)."""
        counts = (np.bincount(level.index(self.fitted), minlength=len(level.labels)) for level in self.levels)
        return {
            key: torch.from_numpy(each / each.sum())[None] for key, each in zip(self._suffixes, counts, strict=True)
        }

    def _effects_of(
        self, rows: pd.DataFrame, level: Level, record: Named, suffix: str, groups: AnyGroups, rng: Generator | None
    ) -> Tensor:
        """(chain, draw, row, term)."""
        effects = record[f"subjects{suffix}"]
        if groups == "centred":
            effects = effects - self._row_shares[suffix] @ effects
        if (moved := _MOVED + (key := grouping_key(level.factor.columns[-1]))) in rows:
            rows = rows.assign(**{key: rows[moved]})
        index = level.index(rows) if groups != "new" else np.full(len(rows), -1)
        if (is_new := index < 0).any():
            numbers = _numbered(rows[is_new], level) if rng else 0
            rng = rng or Generator().manual_seed(self._suffixes.index(suffix))
            law = law_mixture(record, f"effects{suffix}", torch.eye(effects.shape[3], dtype=effects.dtype))
            index[is_new] = effects.shape[2] + numbers
            effects = torch.cat([effects, law.sample(int(np.max(numbers)) + 1, rng)], 2)
        places = torch.from_numpy(index)[:, None] * effects.shape[3] + torch.arange(effects.shape[3])
        chosen = effects.flatten(2).gather(2, places.flatten().expand(*effects.shape[:2], -1))  # quicker than indexing
        return chosen.unflatten(2, places.shape)

    def _read_groups(self, table: Table, name: str) -> pd.Categorical:
        known = list(self.fitted[grouping_key(name)].cat.categories)
        if not table.has(name):
            return pd.Categorical.from_codes(np.full(len(table.frame), -1), known)
        codes = find_identifiers(table, name, known)
        unseen, labels = pd.factorize(table.labels(name, known).where(codes < 0))
        categories = [*known, *(f"{label}\0{place}" for place, label in enumerate(labels))]  # unlike any fitted one
        return pd.Categorical.from_codes(np.where(unseen < 0, codes, len(known) + unseen), categories)


def _numbered(rows: pd.DataFrame, level: Level) -> np.ndarray:
    """Their groups, from 0. A row that names none is a group of its own."""
    codes = np.column_stack([rows[grouping_key(name)].cat.codes for name in level.factor.columns])
    own = np.where((codes < 0).any(1), np.arange(len(rows)), -1)
    return np.unique(np.column_stack([codes, own]), axis=0, return_inverse=True)[1].ravel()
