"""The partitions of the rows that a fitted mixture's draws hold, and what follows from them."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Generator, Tensor

from torchbnp.base.errors import InputError
from torchbnp.data.structures.columns import Floats
from torchbnp.data.structures.records import Records
from torchbnp.distributions import draws
from torchbnp.models.mixture.atoms.base import Atoms
from torchbnp.posterior.partitions import LOSSES, Integers, Partitions
from torchbnp.posterior.pointwise import row_blocks

PARTITION_DRAWS = 1000
MOST_REDRAWN_LABELS = 2_000_000  # over all draws, where the rows were too many for the sampler's to be kept


class Clustering:
    def __init__(self, atoms: Atoms) -> None:
        self._atoms = atoms
        self._draws = atoms.draws
        self._records = atoms.problem.records
        self._estimates: dict[str, Integers] = {}
        self.has_labels = "labels" in atoms.draws.posterior
        most = PARTITION_DRAWS if self.has_labels else min(PARTITION_DRAWS, MOST_REDRAWN_LABELS // len(self._records))
        self._kept = atoms.draws.thinned(most)

    def estimate(self, loss: str) -> Integers:
        """Each row's cluster, from 0."""
        if loss not in LOSSES:
            raise InputError(f"unknown loss {loss!r}; expected one of: {', '.join(LOSSES)}")
        if loss not in self._estimates:
            self._estimates[loss] = self._partitions(self._kept).estimate(loss)
        return self._estimates[loss]

    def certainty(self, loss: str) -> Floats:
        """For each row, the posterior mean share of its component that is of its own cluster."""
        partition = self.estimate(loss)
        sampled = self._partitions(self._kept)
        shares = sampled.shares(partition, self._draws.posterior.sizes["component"])
        return sampled.weights @ shares[np.arange(len(shares))[:, None], sampled.labels, partition]

    def together(self, positions: Integers) -> Floats:
        """The probability that each two of these rows share a component."""
        distinct, first = np.unique(self._records.position, return_index=True)  # of a counted row's copies
        sampled = self._partitions(
            self._atoms.affordable(len(positions) ** 2 / 1000) if self.has_labels else self._kept
        )
        return Partitions(sampled.labels[:, first[distinct.searchsorted(positions)]], sampled.weights).co_clustering()

    def probabilities(self, rows: Records, loss: str) -> Floats:
        """Of new rows joining each cluster, and last a component with no rows: (row, cluster)."""
        partition = self.estimate(loss)
        sampled = self._partitions(self._kept)
        shares = sampled.shares(partition, self._draws.posterior.sizes["component"])
        weighted = torch.from_numpy(shares * sampled.weights[:, None, None]).flatten(0, 1)
        return torch.cat([terms.softmax(1).flatten(0, 1).T @ weighted for terms in self._log_joints(rows)]).numpy()

    def group_weights(self, loss: str) -> Tensor:
        """(chain, draw, group, cluster), with the components that have no rows last."""
        partition = self.estimate(loss)
        kept = self._draws.thinned(PARTITION_DRAWS)
        weights = self._draws.tensor("group_log_weights", kept).exp()
        shares = torch.from_numpy(self._partitions(kept).shares(partition, weights.shape[3]))
        return weights @ shares.unflatten(0, weights.shape[:2])

    def names(self, loss: str) -> list[int | str]:
        """Of the clusters in `probabilities` and `group_weights`."""
        return [*range(1, self.estimate(loss).max() + 2), "new"]

    def _partitions(self, kept: slice) -> Partitions:
        labels = self._draws.tensor("labels", kept).flatten(0, 1) if self.has_labels else self._redrawn_labels
        return Partitions(labels.long().numpy(), self._draws.weights(kept).numpy())

    @cached_property
    def _redrawn_labels(self) -> Tensor:
        """Given a draw's weights and atoms the rows' labels are independent, so these too are posterior draws."""
        rng = Generator().manual_seed(0)
        labels = [draws.categorical(terms.mT, 1, rng)[..., 0] for terms in self._log_joints(self._records)]
        return torch.cat(labels, 1).short()

    def _log_joints(self, rows: Records) -> Iterator[Tensor]:
        """Of weight × likelihood, for successive blocks of the rows: (chain × draw, component, row)."""
        log_weights = self._draws.tensor("log_weights", self._kept).flatten(0, 1)
        for block in row_blocks(len(rows), log_weights.numel()):
            yield log_weights[..., None] + self._atoms.by_component(rows.select(block), self._kept)
