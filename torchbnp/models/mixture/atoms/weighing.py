"""Whether all rows weigh the components alike, or each group of rows in its own way."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from torchbnp.data.structures.records import Mask, Records
from torchbnp.distributions import draws
from torchbnp.modelling.draws import Draws
from torchbnp.posterior.mixture import GaussianMixture


@dataclass(frozen=True)
class GroupRecords(Records):
    names: list[Any]
    group: np.ndarray

    def groups(self) -> list[tuple[dict[str, Any], Mask]]:
        return [({"group": name}, self.group == index) for index, name in enumerate(self.names)]


@dataclass(frozen=True)
class CommonWeights:
    records: Records
    draws: Draws

    def for_rows(self, mixture: GaussianMixture, rows: Records, kept: slice) -> tuple[GaussianMixture, Tensor | float]:
        """The mixture, and whatever each row adds to its log weights: (chain, draw, component, row)."""
        return mixture, 0.0

    def by_group(self, mixture: GaussianMixture, kept: slice) -> GaussianMixture:
        """With the batch (chain, draw, group)."""
        return mixture.map(lambda draws: draws[:, :, None])

    def in_groups(self, records: Records) -> Records:
        """Some columns of the fitted rows, which know their groups."""
        return records

    def new_labels(self, kept: slice, rng: Generator) -> Tensor:
        return draws.categorical(self.draws.tensor("log_weights", kept), len(self.records), rng)


@dataclass(frozen=True)
class GroupWeights:
    """It has the methods of `CommonWeights`. The group is the last column, and a row with none is of a new group."""

    records: Records
    draws: Draws

    def for_rows(self, mixture: GaussianMixture, rows: Records, kept: slice) -> tuple[GaussianMixture, Tensor | float]:
        then_new = torch.cat([self.draws.tensor("group_log_weights", kept), mixture.log_weights[:, :, None]], 2)
        group = torch.from_numpy(rows.recorded[:, -1]).nan_to_num(-1).long()
        return replace(mixture, log_weights=torch.zeros_like(mixture.log_weights)), then_new[:, :, group].mT

    def by_group(self, mixture: GaussianMixture, kept: slice) -> GaussianMixture:
        atoms = mixture.map(lambda draws: draws[:, :, None])
        return replace(atoms, log_weights=self.draws.tensor("group_log_weights", kept))

    def in_groups(self, records: Records) -> Records:
        return GroupRecords(**vars(records), names=self.records.columns[-1].labels, group=self.records.recorded[:, -1])

    def new_labels(self, kept: slice, rng: Generator) -> Tensor:
        group = torch.from_numpy(self.records.recorded[:, -1]).long()
        return draws.categorical(self.draws.tensor("group_log_weights", kept)[:, :, group], 1, rng)[..., 0]
