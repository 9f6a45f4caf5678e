"""The fit of a mixture whose groups weigh its components differently."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Generator, Tensor

from torchbnp.data.structures.records import Mask, Records
from torchbnp.distributions import draws
from torchbnp.models.mixture.discrete_fit import DiscreteMixtureFit
from torchbnp.models.mixture.fit import PARTITION_DRAWS, Loss
from torchbnp.posterior.bands import band_table
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.reporting.results import Results, Tables

if TYPE_CHECKING:
    from torchbnp.plots.chart import Chart


@dataclass(frozen=True)
class GroupRecords(Records):
    names: list[Any]
    group: np.ndarray

    def groups(self) -> list[tuple[dict[str, Any], Mask]]:
        return [({"group": name}, self.group == index) for index, name in enumerate(self.names)]


class GroupedMixtureFit(DiscreteMixtureFit):
    """Densities and regressions are of each `group`.

    A new row with no group belongs to a new one, as do those of `sample_predictive` and `predictive_distribution`.

    >>> frame = torchbnp.example_data("penguins")
    >>> model = torchbnp.Mixture(columns=["bill_length_mm"], group="island")
    >>> fit = model.fit(frame)
    """

    _unreported = ("cdf", "joint_density", "conditional_quantiles", "conditional_density")

    def group_weights(self, loss: Loss = "vi", interval: float = 0.9) -> pd.DataFrame:
        """Each group's weight on each cluster of `partition`, and on the components that have no rows, as "new".

        A component counts towards each cluster in proportion to its rows.

        loss: of `partition`: "vi" or "binder".
        interval: the probability between `lower` and `upper`.

        Returns a table of `group`, `cluster`, `mean`, `lower`, `upper` and diagnostics.

        >>> fit.group_weights()
        """
        partition, kept = self._estimate(loss), self.draws.thinned(PARTITION_DRAWS)
        weights = self.draws.tensor("group_log_weights", kept).exp()
        shares = torch.from_numpy(self._partitions(kept).shares(partition, weights.shape[3]))
        axes = {"group": self.problem.records.columns[-1].labels, "cluster": [*range(1, partition.max() + 2), "new"]}
        return band_table(weights @ shares.unflatten(0, weights.shape[:2]), axes, interval)

    def _for_rows(self, rows: Records, kept: slice) -> tuple[GaussianMixture, Tensor]:
        mixture, offsets = super()._for_rows(rows, kept)
        each = torch.cat([self.draws.tensor("group_log_weights", kept), mixture.log_weights[:, :, None]], 2)
        own = each[:, :, torch.from_numpy(rows.recorded[:, -1]).nan_to_num(-1).long()].mT
        return replace(mixture, log_weights=torch.zeros_like(mixture.log_weights)), offsets + own

    def _new_labels(self, kept: slice, rng: Generator) -> Tensor:
        group = torch.from_numpy(self.problem.records.recorded[:, -1]).long()
        return draws.categorical(self.draws.tensor("group_log_weights", kept)[:, :, group], 1, rng)[..., 0]

    def _curve_records(self) -> GroupRecords:
        whole = self.problem.records
        return GroupRecords(
            **vars(super()._curve_records()), names=whole.columns[-1].labels, group=whole.recorded[:, -1]
        )

    def _group_mixtures(self, kept: slice) -> GaussianMixture:
        return replace(super()._group_mixtures(kept), log_weights=self.draws.tensor("group_log_weights", kept))

    def results(self, interval: float) -> Results:
        results = super().results(interval)
        results.metrics["groups"] = len(self.problem.records.columns[-1].labels)
        if "labels" in self.posterior:
            # They follow the one partition that was chosen, so they have no part in the verdict.
            results.tables["group_weights"] = self.group_weights(interval=interval).rename(
                columns={"rhat": "cluster_rhat"}
            )
        return results

    def charts(self, tables: Tables, interval: float) -> Iterator["Chart"]:
        from torchbnp.models.mixture.discrete_figures import group_charts

        yield from group_charts(tables, interval)
        yield from super().charts({name: table for name, table in tables.items() if "group" not in table}, interval)
