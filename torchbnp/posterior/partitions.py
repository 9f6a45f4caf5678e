"""Summaries of sampled partitions: how often rows are together, and the one partition that best stands for them all."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy  # its slow submodules load on first use
from numpy.typing import NDArray

from torchbnp.data.structures.columns import Floats

Integers = NDArray[np.int64]

# Either loss is Σf(sizes in one) + Σf(sizes in the other) − 2Σf(sizes of their intersections), for its own f.
LOSSES: dict[str, Callable[[Floats], Floats]] = {"vi": lambda n: scipy.special.xlogy(n, n), "binder": lambda n: n * n}
CANDIDATES, STARTS, MOST_SCANS = 40, 2, 20


@dataclass(frozen=True)
class Partitions:
    labels: Integers  # (draw, row)
    weights: Floats  # (draw,), summing to 1

    def co_clustering(self) -> Floats:
        """The probability that two rows share a component, (row, row)."""
        blocks, _, weights = self._blocks()
        rows = self.labels.shape[1]
        members = scipy.sparse.csr_array(
            (np.ones(blocks.size), (blocks.ravel(), np.tile(np.arange(rows), len(blocks))))
        )
        together = np.zeros((rows, rows))
        for start in range(0, len(weights), 1000):
            dense = members[start : start + 1000].toarray()
            together += (dense.T * weights[start : start + 1000]) @ dense
        return together.clip(max=1)

    def estimate(self, loss: str, starts: int = STARTS) -> Integers:
        """Greedily minimise the posterior mean loss, starting from the best sampled partitions and from one cluster.

        Clusters are numbered from 0 by decreasing size.
        """
        search = _Search(*self._blocks(), LOSSES[loss](np.arange(self.labels.shape[1] + 2.0)))
        sampled = self.labels[np.unique(np.linspace(0, len(self.labels) - 1, CANDIDATES).astype(int))]
        tried = [*sorted(map(_by_size, sampled), key=search.loss)[:starts], np.zeros_like(sampled[0])]
        return _by_size(min(map(search.improve, tried), key=search.loss))

    def shares(self, partition: Integers, components: int) -> Floats:
        """How each component's rows divide among the clusters, (draw, component, cluster + 1). Last: it has none."""
        counts = np.zeros((len(self.labels), components, partition.max() + 2))
        np.add.at(counts, (np.arange(len(counts))[:, None], self.labels, partition), 1)
        counts[..., -1] = counts.sum(2) == 0
        return counts / counts.sum(2, keepdims=True)

    def _blocks(self) -> tuple[Integers, int, Floats]:
        """Number every draw's clusters in one series: each row's numbers, how many there are, and their weights."""
        width = int(self.labels.max()) + 1
        codes, blocks = np.unique(self.labels + width * np.arange(len(self.labels))[:, None], return_inverse=True)
        return blocks.reshape(self.labels.shape), len(codes), self.weights[codes // width]


@dataclass(frozen=True)
class _Search:
    blocks: Integers
    block_count: int
    block_weights: Floats
    cost: Floats  # f of each size

    def loss(self, partition: Integers) -> float:
        """Up to a constant and a factor."""
        overlaps = self._overlaps(partition, partition.max() + 1)
        return self.cost[np.bincount(partition)].sum() - 2 * self.block_weights @ self.cost[overlaps].sum(1)

    def improve(self, partition: Integers) -> Integers:
        for _ in range(MOST_SCANS):
            before = self.loss(partition)
            partition = self._merge(_by_size(self._move_rows(partition)))
            if self.loss(partition) > before - 1e-9 * abs(before) - 1e-12:
                break
        return partition

    def _move_rows(self, partition: Integers) -> Integers:
        """Put each row in turn where it costs least, with room for two new clusters."""
        partition, rises, clusters = partition.copy(), np.diff(self.cost), partition.max() + 3
        sizes, overlaps = np.bincount(partition, minlength=clusters), self._overlaps(partition, clusters)
        weights = self.block_weights[self.blocks[:, 0]]
        for row, blocks in enumerate(self.blocks.T):
            old, shared = partition[row], overlaps[blocks]
            sizes[old] -= 1
            shared[:, old] -= 1
            new = partition[row] = np.argmin(rises[sizes] - 2 * weights @ rises[shared])
            sizes[new] += 1
            if new != old:
                overlaps[blocks, old] -= 1
                overlaps[blocks, new] += 1
        return partition

    def _merge(self, partition: Integers) -> Integers:
        """Join the pair of clusters that gains most, if any does."""
        sizes, cost = np.bincount(partition), self.cost
        overlaps, best, pair = self._overlaps(partition, len(sizes)), 0.0, (0, 0)
        for second in range(1, len(sizes)):
            left, right = overlaps[:, :second], overlaps[:, second, None]
            changes = cost[sizes[:second] + sizes[second]] - cost[sizes[:second]] - cost[sizes[second]]
            changes -= 2 * self.block_weights @ (cost[left + right] - cost[left] - cost[right])
            if changes.min() < best:
                best, pair = changes.min(), (int(changes.argmin()), second)
        return _by_size(np.where(partition == pair[1], pair[0], partition))

    def _overlaps(self, partition: Integers, clusters: int) -> Integers:
        codes = (self.blocks * clusters + partition).ravel()
        return np.bincount(codes, minlength=self.block_count * clusters).reshape(-1, clusters)


def share_alike(first: Integers, second: Integers) -> float:
    """Of the rows, once the two partitions' clusters are paired as well as they can be."""
    overlaps = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(overlaps, (first, second), 1)
    return float(overlaps[scipy.optimize.linear_sum_assignment(overlaps, maximize=True)].sum() / len(first))


def _by_size(partition: Integers) -> Integers:
    _, first, clusters, sizes = np.unique(partition, return_index=True, return_inverse=True, return_counts=True)
    return np.argsort(np.lexsort([first, -sizes]))[clusters]
