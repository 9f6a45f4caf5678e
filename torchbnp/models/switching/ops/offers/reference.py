"""Allocating rows with their missing values integrated out.

A value filled in by one component ties its row to that component. That is harmless among overlapping components, but
would keep a row from ever changing between populations that lie apart.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbnp.components.covariances import inverse_factor
from torchbnp.ops.primitives.matrices.reference import whitening_of
from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.ops.primitives.random.reference import STRIDE, normals, uniforms
from torchbnp.ops.rows.allocation.reference import assign, log_determinant
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.dispatch import op


class Offer(NamedTuple):
    """What each row would be in each mixture."""

    log_density: Tensor  # of its present values: (mixture, row)
    labels: Tensor  # a draw of its component: (mixture, row)
    values: Tensor  # with the missing ones drawn from that component: (mixture, column, row)


@dataclass(frozen=True)
class Pattern:
    """The rows that lack the same columns."""

    rows: Tensor
    order: Tensor  # of the columns, with the present ones first
    present: int


def patterns_of(rows: Rows) -> dict[str, Pattern]:
    """Of the rows that lack any. Every row must have at least one value."""
    missing = (rows.lower[0].isinf() & rows.upper[0].isinf()).T.numpy()
    kinds, members = np.unique(missing, axis=0, return_inverse=True)
    return {
        str(index): Pattern(
            torch.from_numpy(np.flatnonzero(members == index)),
            torch.from_numpy(np.argsort(kind, kind="stable")),
            int((~kind).sum()),
        )
        for index, kind in enumerate(kinds)
        if kind.any()
    }


@op
def offer(
    key: Tensor, patterns: dict[str, Pattern], values: Tensor, log_weights: Tensor, means: Tensor, whitening: Tensor
) -> Offer:
    """values: (mixture, column, row). The last three are (mixture, component, ...).

    With a pattern's columns in its order, the whitening's first lines are those of the present columns alone. The
    later ones give each missing column given those before it.
    """
    mixtures, size, rows = values.shape
    log_density, labels = assign(values, log_weights, means, whitening, key)
    mixture, values = torch.arange(mixtures, device=key.device)[:, None], values.clone()
    chances, noise = uniforms(key, rows), normals(key + STRIDE, rows, size)
    for pattern in patterns.values():
        order, present = pattern.order, pattern.present
        ordered = whitening_of((whitening.mT @ whitening)[..., order[:, None], order])
        leading = ordered[..., :present, :present]
        residuals = values[:, None, order[:present, None], pattern.rows] - means[..., order[:present], None]
        whitened = leading @ residuals
        peaks = log_weights + log_determinant(leading) - present * LOG_ROOT_TWO_PI
        log_joint = peaks[..., None] - 0.5 * whitened.square().sum(2)
        own = (log_joint.softmax(1).cumsum(1)[:, :-1] < chances[:, None, pattern.rows]).sum(1)

        known = whitened.take_along_dim(own[:, None, None], 1)[:, 0].mT
        standard = torch.cat([known, noise[:, pattern.rows, present:]], 2)
        drawn = means[mixture, own][..., order] + (inverse_factor(ordered)[mixture, own] @ standard[..., None])[..., 0]
        values[:, order[present:, None], pattern.rows] = drawn[..., present:].mT
        log_density[:, pattern.rows] = log_joint.logsumexp(1)
        labels[:, pattern.rows] = own
    return Offer(log_density, labels, values)
