"""The response at any rows: the mixed model's, with the further terms and the family."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.data.reading.table import Table
from torchbnp.distributions import draws
from torchbnp.distributions.responses import Responses
from torchbnp.distributions.transforms import Logarithm, Root
from torchbnp.modelling.draws import Draws
from torchbnp.models.mixed.multilevel.regressor import GroupedRegressor
from torchbnp.models.mixed.regression.response import BASES, TRIALS


class FamilyRegressor(GroupedRegressor):
    def __init__(self, problem: Any, posterior: Draws) -> None:
        suffixes = [f"_{f}" for f in range(len(problem.levels))]
        super().__init__(problem, problem.levels, suffixes, problem.data.frame, posterior)
        self.covariates = problem.model._explaining()

    def read(self, table: Table) -> pd.DataFrame:
        rows, response = super().read(table), self.problem.response
        return rows.assign(**{TRIALS: response.trials_in(table)}) if response.failures else rows

    def ratio_measure(self) -> str | None:
        model, response = self.problem.model, self.problem.response
        if response.function == "log" and not response.shift:
            return "time ratio" if response.event else "ratio"
        return {"logit": "odds ratio", "log": "rate ratio"}.get(model._link)

    def given_link(self, link: Tensor, rows: pd.DataFrame, record: Named) -> Responses:
        problem = self.problem
        link = link + torch.from_numpy(problem.offset_of(rows))
        scale = problem.column.scale
        if problem.lines:
            link += scale * record["smooth_slopes"] @ torch.from_numpy(problem.line_terms(rows)).T
        for number, curve in enumerate(problem.curves):
            link += scale * record[f"smooth_{number}"] @ torch.from_numpy(curve.basis(rows)).T
        for number, series in enumerate(problem.series):
            link += scale * _at_periods(record, f"series_{number}", series.period_of(rows))
        if problem.family:
            return problem.family.responses(link, record, torch.from_numpy(problem.trials_of(rows)))
        function, shift = problem.response.function, problem.response.shift
        transform = Logarithm(shift, BASES[function]) if function in BASES else Root(shift) if function else None
        return self.with_errors(link, record, transform)


def _at_periods(record: Named, name: str, periods: np.ndarray) -> Tensor:
    """Beyond either end the series is simulated, since it looks the same forwards and backwards."""
    series = record[name]
    before = _carried_on(record, name, series[..., 0], -periods.min(), seed=1).flip(2)
    after = _carried_on(record, name, series[..., -1], periods.max() + 1 - series.shape[2], seed=2)
    return torch.cat([before, series, after], 2)[..., periods + before.shape[2]]


def _carried_on(record: Named, name: str, last: Tensor, steps: int, seed: int) -> Tensor:
    persistence, rng = record[f"{name}_persistence"], Generator().manual_seed(100 + seed)
    spread = record[f"{name}_sd"] * (1 - persistence**2).sqrt()
    path = [last]
    for _ in range(steps):
        path.append(persistence * path[-1] + spread * draws.normal(last, rng))
    return torch.stack(path, 2)[..., 1:]
