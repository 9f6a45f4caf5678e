"""The precision A of the eliminated effects, and its factors A = L D Lᵀ, where L has ones on its diagonal.

An effect meets only its `ancestors`: the later effects of its own group, and then those of the groups that hold it. In
a series its one ancestor is the next period. Eliminating the effects in order then fills nothing in, so L has A's
pattern. A matrix with that pattern is held as its `links`, (chain, effect, ancestor), beside its diagonal.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad


@dataclass(frozen=True)
class Forest:
    ancestors: Tensor  # (effect, ancestor), and −1 where there are no more
    by_tree: Tensor  # the effects, in order within each set that is linked
    tree_starts: Tensor
    by_height: Tensor  # those that have an ancestor, each after all its descendants
    heights: tuple[int, ...]  # how many of them there are at each height

    @classmethod
    def of(cls, ancestors: NDArray[np.int64]) -> "Forest":
        parents = ancestors[:, 0].tolist() if ancestors.size else []
        root = list(range(len(parents)))
        height = [0] * len(parents)
        children = [effect for effect, parent in enumerate(parents) if parent >= 0]
        for child in children:
            height[parents[child]] = max(height[parents[child]], height[child] + 1)
        for child in reversed(children):
            root[child] = root[parents[child]]
        own_heights = np.array(height, int)[children]
        return cls(
            ancestors=torch.from_numpy(ancestors.astype(np.int32)),
            by_tree=torch.from_numpy(np.argsort(root, kind="stable").astype(np.int32)),
            tree_starts=torch.from_numpy(np.r_[0, np.unique(root, return_counts=True)[1].cumsum()].astype(np.int32)),
            by_height=torch.tensor(children, dtype=torch.int64)[np.argsort(own_heights, kind="stable")],
            heights=tuple(np.bincount(own_heights).tolist()),
        )

    @property
    def depth(self) -> int:
        return self.ancestors.shape[1]

    def factorise(self, diagonal: Tensor, links: Tensor) -> tuple[Tensor, Tensor]:
        """The pivots D, and the multiples, which are L's links."""
        pivots = diagonal.clone()
        links = links.clone()
        for own, ancestors in self._upwards():
            multiples = links[:, own] / pivots[:, own, None]
            for step in range(self.depth):
                taken = multiples[..., step, None] * links[:, own, step:]
                _subtract_at(pivots, ancestors[:, step], taken[..., 0])
                _subtract_at(links, ancestors[:, step], pad(taken[..., 1:], (0, step + 1)))
        return pivots, links / pivots[..., None]

    def solved(self, multiples: Tensor, values: Tensor) -> Tensor:
        """L⁻¹ times values, (chain, effect, column)."""
        values = values.clone()
        for own, ancestors in self._upwards():
            for step in range(self.depth):
                _subtract_at(values, ancestors[:, step], multiples[:, own, step, None] * values[:, own])
        return values

    def solved_transposed(self, multiples: Tensor, values: Tensor) -> Tensor:
        """L⁻ᵀ times values, (chain, effect)."""
        values = values.clone()
        for own, ancestors in reversed(self._upwards()):
            values[:, own] -= (multiples[:, own] * values[:, ancestors]).sum(2)
        return values

    def transposed_times(self, multiples: Tensor, values: Tensor) -> Tensor:
        """Lᵀ times values, (chain, effect)."""
        return values + (multiples * values[:, self.ancestors.clamp(min=0).long()]).sum(2)

    def _upwards(self) -> list[tuple[Tensor, Tensor]]:
        """The effects of each height with their ancestors. A link to no ancestor is 0, so it may point anywhere."""
        generations = self.by_height.split(self.heights) if self.heights else ()
        return [(own, self.ancestors[own].clamp(min=0).long()) for own in generations]


def _subtract_at(target: Tensor, effects: Tensor, values: Tensor) -> None:
    target.transpose(0, 1).index_put_((effects,), -values.transpose(0, 1), accumulate=True)
