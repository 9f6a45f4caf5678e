"""Predicting from a regression's draws. Tensors are (chain, draw, ...)."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchbnp.regression.terms import Columns, Term

# The log odds at which the average over groups is tabulated. Its own log odds is nearly straight between them.
TABLE_REACH, TABLE_STEP = 30.0, 0.5
NORMAL_REACH, WIDEST_NODE_GAP = 5.0, 1.6  # in sds, and in log odds; the error is then under 1e-5


def predictor(terms: list[Term], effects: Tensor, columns: Columns) -> Tensor:
    """The sum of the terms at some rows, (chain, draw, row). effects: theirs, in their order."""
    rows = len(next(iter(columns.values())))
    blocks = []
    for term in terms:
        basis = term.basis(columns[term.column] if term.column else np.zeros(rows)).toarray()
        blocks.append(basis * columns[term.by][:, None] if term.by else basis)
    return effects @ torch.from_numpy(np.hstack(blocks)).T


@dataclass(frozen=True)
class NewGroup:
    """The effect of a group that was not seen, as a mixture of normals with one sd."""

    weights: Tensor  # (chain, draw, component)
    means: Tensor
    sd: Tensor  # (chain, draw, 1)

    @classmethod
    def normal(cls, scale: Tensor) -> "NewGroup":
        sd = scale[..., None]
        return cls(torch.ones_like(sd), torch.zeros_like(sd), sd)

    @classmethod
    def mixture(cls, scale: Tensor, share: Tensor, atoms: Tensor, log_weights: Tensor) -> "NewGroup":
        return cls(
            log_weights.exp(), (scale * (1 - share).sqrt())[..., None] * atoms, (scale * share.sqrt())[..., None]
        )

    @property
    def mean(self) -> Tensor:
        return (self.weights * self.means).sum(-1)

    @property
    def whole_sd(self) -> Tensor:
        between = (self.weights * (self.means - self.mean[..., None]).square()).sum(-1)
        return (between + self.sd[..., 0].square()).sqrt()

    def averaged(self, log_odds: Tensor) -> Tensor:
        """The log odds of the mean over groups of logistic(log_odds + effect)."""
        inside = log_odds.clamp(-TABLE_REACH, TABLE_REACH)
        return interpolated(self._table, (inside + TABLE_REACH) / TABLE_STEP) + (log_odds - inside)

    @cached_property
    def _table(self) -> Tensor:
        """By the trapezoid rule, which is all but exact for a smooth function under a normal."""
        grid = torch.arange(-TABLE_REACH, TABLE_REACH + TABLE_STEP / 2, TABLE_STEP, dtype=self.sd.dtype)
        half = math.ceil(NORMAL_REACH * max(1.0, float(self.sd.max()) / WIDEST_NODE_GAP))
        nodes = torch.linspace(-NORMAL_REACH, NORMAL_REACH, 2 * half + 1, dtype=grid.dtype)
        above = grid.new_zeros(*self.sd.shape[:2], len(grid))
        for node, mass in zip(nodes, (-0.5 * nodes**2).softmax(0), strict=True):
            above += mass * torch.sigmoid(grid + self.sd * node)
        # A normal is symmetric, so the other tail is this one reversed, and keeps its precision.
        table = above.log() - above.flip(-1).log()
        if self.means.shape[-1] == 1:
            return table
        above, below = torch.zeros_like(table), torch.zeros_like(table)
        for weight, mean in zip(self.weights.unbind(-1), self.means.unbind(-1), strict=True):
            shifted = interpolated(table, (grid + mean[..., None] + TABLE_REACH) / TABLE_STEP)
            above += weight[..., None] * torch.sigmoid(shifted)
            below += weight[..., None] * torch.sigmoid(-shifted)
        return above.log() - below.log()


def interpolated(table: Tensor, places: Tensor) -> Tensor:
    """Along the table's last axis, at fractional places from 0. Beyond its ends it goes on straight."""
    flat = places.flatten(2)
    before = flat.floor().clamp(0, table.shape[-1] - 2)
    index = before.long()
    return torch.addcmul(table.gather(2, index), table.diff().gather(2, index), flat - before).view_as(places)
