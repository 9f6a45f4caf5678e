"""Posterior predictive checks (DeYoreo and Kottas, Section 3.4)."""

import numpy as np
import pandas as pd
import torch

from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.survey import Survey
from torchbnp.models.dynamic_ordinal.settings import DynamicOrdinalSettings
from torchbnp.models.dynamic_ordinal.statistics import Statistic, resolve_checks
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.table_draws import note_draws

VALUES_PER_BLOCK = 2**20
COLUMNS = ["time", "check", "level", "rows", "observed", "mean", "lower", "upper", "tail_probability"]


def check_table(
    model: DynamicOrdinalSettings, survey: Survey, mixture: GaussianMixture, seed: int, interval: float
) -> pd.DataFrame:
    """`tail_probability` is the share of replicates above the observed value, counting ties as half."""
    statistics, rng = resolve_checks(model, survey), torch.Generator().manual_seed(seed)
    records = []
    for period in np.unique(survey.period) if statistics else []:
        recorded = survey.recorded[survey.period == period]
        replicated = _replicate(survey, mixture.period(period), recorded, statistics, rng)
        for statistic, replicates in zip(statistics, replicated, strict=True):
            labels = [None] if statistic.correlated else survey.columns[-1].labels
            for label, observed, every in zip(labels, statistic(recorded), replicates.T, strict=True):
                values = every[np.isfinite(every)]
                if np.isfinite(observed) and len(values):
                    band = np.quantile(values, [(1 - interval) / 2, (1 + interval) / 2])
                    figures = pd.DataFrame([[values.mean(), *band]], columns=["mean", "lower", "upper"])
                    note_draws(figures, torch.tensor(every).view(len(mixture.log_weights), -1, 1), None)
                    tail = ((values > observed).mean() + (values >= observed).mean()) / 2
                    rows = statistic.selects(recorded).sum()
                    records.append(
                        [survey.times[period], statistic.name, label, rows, observed, values.mean(), *band, tail]
                    )
    table = pd.DataFrame(records, columns=COLUMNS)
    return table.assign(level=pd.Series([record[2] for record in records], dtype=object))


def _replicate(
    survey: Survey, mixture: GaussianMixture, recorded: Floats, statistics: list[Statistic], rng: torch.Generator
) -> list[Floats]:
    """Each statistic on one new sample per draw, which has the same cells missing as the real one."""
    flat = mixture.map(lambda draws: draws.flatten(0, 1))
    step = max(1, VALUES_PER_BLOCK // recorded.size)
    blocks = []
    for start in range(0, len(flat.log_weights), step):
        standard = flat.map(lambda draws, start=start: draws[start : start + step]).sample(len(recorded), rng).numpy()  # type: ignore[misc]
        values = np.stack([column.to_recorded(standard[..., j]) for j, column in enumerate(survey.columns)], -1)
        blocks.append([statistic(np.where(np.isnan(recorded), np.nan, values)) for statistic in statistics])
    return [np.concatenate(parts) for parts in zip(*blocks, strict=True)]
