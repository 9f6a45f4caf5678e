"""The partitions of the rows that a fitted mixture's draws hold, and what follows from them.

The search for the best partition takes a time in proportion to the rows. So it is made on a fixed sample of them if
they are many, and every row then joins the cluster that is most probable for it.
"""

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
from torchbnp.posterior.partitions import LOSSES, Integers, Partitions, share_alike
from torchbnp.posterior.pointwise import row_blocks

PARTITION_DRAWS, MOST_SEARCHED = 1000, 3000
MOST_LABELS = 4_000_000  # that are drawn afresh or weighed for one result, over all its draws


class Clustering:
    def __init__(self, atoms: Atoms) -> None:
        self._atoms = atoms
        self._draws = atoms.draws
        self._records = atoms.problem.records
        self._searches: dict[str, Integers] = {}
        self._assignments: dict[str, tuple[Integers, Floats]] = {}
        self.has_labels = "labels" in atoms.draws.posterior
        self._kept = atoms.draws.thinned(PARTITION_DRAWS)
        self._searched = fixed_sample(len(self._records), MOST_SEARCHED)

    def estimate(self, loss: str) -> Integers:
        """Each row's cluster, from 0."""
        return self._assigned(loss)[0]

    def certainty(self, loss: str) -> Floats:
        """For each row, the posterior mean share of its component that is of its own cluster."""
        return self._assigned(loss)[1]

    def by_chain(self, loss: str) -> list[tuple[int, float]]:
        """Of each chain's own best partition: its clusters, and the share of rows placed as all chains place them."""
        self._assigned(loss)
        chains = self._draws.posterior.sizes["chain"]
        labels = np.split(self._sampled.labels, chains)
        own = [Partitions(each, np.full(len(each), 1 / len(each))) for each in labels]
        estimates = [each.estimate(loss, starts=1) for each in own] if chains > 1 else []
        return [(int(each.max()) + 1, share_alike(each, self._searches[loss])) for each in estimates]

    def clusters_of(self, rows: Integers, loss: str, kept: slice) -> Integers:
        """In each draw, the cluster that has most of each row's component, or −1 for none: (draw, row)."""
        self._assigned(loss)
        shares = self._shares(loss, kept)
        matched = np.where(shares[..., -1] == 1, -1, shares[..., :-1].argmax(2))
        return np.take_along_axis(matched, self._labels(rows, kept), 1)

    def together(self, positions: Integers) -> Floats:
        """The probability that each two of these rows share a component."""
        distinct, first = np.unique(self._records.position, return_index=True)  # of a counted row's copies
        kept = self._atoms.affordable(len(positions) ** 2 / 1000) if self.has_labels else self._kept
        labels = self._labels(first[distinct.searchsorted(positions)], kept)
        return Partitions(labels, self._draws.weights(kept).numpy()).co_clustering()

    def probabilities(self, rows: Records, loss: str) -> Floats:
        """Of new rows joining each cluster, and last a component with no rows: (row, cluster)."""
        self._assigned(loss)
        return self._probabilities(rows, loss)

    def group_weights(self, loss: str) -> Tensor:
        """(chain, draw, group, cluster), with the components that have no rows last."""
        self._assigned(loss)
        weights = self._draws.tensor("group_log_weights", self._kept).exp()
        return weights @ torch.from_numpy(self._shares(loss, self._kept)).unflatten(0, weights.shape[:2])

    def names(self, loss: str) -> list[int | str]:
        """Of the clusters in `probabilities` and `group_weights`."""
        return [*range(1, self.estimate(loss).max() + 2), "new"]

    def affordable(self, rows: int) -> slice:
        """Draws under which to place so many rows."""
        return self._draws.thinned(max(100, min(PARTITION_DRAWS, MOST_LABELS // rows)))

    def _assigned(self, loss: str) -> tuple[Integers, Floats]:
        if loss not in LOSSES:
            raise InputError(f"unknown loss {loss!r}; expected one of: {', '.join(LOSSES)}")
        if loss not in self._assignments:
            self._searches[loss] = partition = self._sampled.estimate(loss)
            if len(self._searched) < len(self._records):
                self._assignments[loss] = self._assign_all(loss)
            else:
                shares = self._shares(loss, self._kept)
                own = shares[np.arange(len(shares))[:, None], self._sampled.labels, partition]
                self._assignments[loss] = partition, self._sampled.weights @ own
        return self._assignments[loss]

    def _assign_all(self, loss: str) -> tuple[Integers, Floats]:
        """The searched rows keep their clusters, which are then numbered by their sizes among all the rows."""
        probabilities = self._probabilities(self._records, loss)[:, :-1]
        clusters = probabilities.argmax(1)
        clusters[self._searched] = self._searches[loss]
        numbers = np.argsort(np.argsort(-np.bincount(clusters), kind="stable"))
        self._searches[loss] = numbers[self._searches[loss]]
        return numbers[clusters], probabilities[np.arange(len(clusters)), clusters]

    def _probabilities(self, rows: Records, loss: str) -> Floats:
        kept = self.affordable(len(rows))
        weighted = (torch.from_numpy(self._shares(loss, kept)) * self._draws.weights(kept)[:, None, None]).flatten(0, 1)
        return torch.cat(
            [terms.softmax(1).flatten(0, 1).T @ weighted for terms in self._log_joints(rows, kept)]
        ).numpy()

    def _shares(self, loss: str, kept: slice) -> Floats:
        sampled = self._sampled if kept == self._kept else self._partitions(kept)
        return sampled.shares(self._searches[loss], self._draws.posterior.sizes["component"])

    @cached_property
    def _sampled(self) -> Partitions:
        return self._partitions(self._kept)

    def _partitions(self, kept: slice) -> Partitions:
        """Of the searched rows."""
        return Partitions(self._labels(self._searched, kept), self._draws.weights(kept).numpy())

    def _labels(self, rows: Integers, kept: slice) -> Integers:
        """(draw, row). Given a draw's weights and atoms the labels are independent, so they can be drawn afresh."""
        if self.has_labels:
            return self._draws.tensor("labels", kept)[..., rows].flatten(0, 1).long().numpy()
        rng = Generator().manual_seed(0)
        blocks = self._log_joints(self._records.select(rows), kept)
        return torch.cat([draws.categorical(terms.mT, 1, rng)[..., 0] for terms in blocks], 1).numpy()

    def _log_joints(self, rows: Records, kept: slice) -> Iterator[Tensor]:
        """Of weight × likelihood, for successive blocks of the rows: (chain × draw, component, row)."""
        log_weights = self._draws.tensor("log_weights", kept).flatten(0, 1)
        for block in row_blocks(len(rows), log_weights.numel()):
            yield log_weights[..., None] + self._atoms.by_component(rows.select(block), kept)


def fixed_sample(rows: int, most: int) -> Integers:
    return np.arange(rows) if rows <= most else np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
