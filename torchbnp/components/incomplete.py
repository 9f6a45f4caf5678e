"""Allocating rows with their missing values integrated out.

A value filled in by one component ties its row to that component. That is harmless among overlapping components, but
would keep a row from ever changing between populations that lie apart.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torchbnp.components.covariances import covariance_of, inverse_factor
from torchbnp.distributions import draws
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.rows.allocation.reference import assign
from torchbnp.ops.rows.layout import Rows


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
    """Every row must have at least one value."""
    missing = (rows.lower[0].isinf() & rows.upper[0].isinf()).T.numpy()
    kinds, members = np.unique(missing, axis=0, return_inverse=True)
    return {
        str(index): Pattern(
            torch.from_numpy(np.flatnonzero(members == index)),
            torch.from_numpy(np.argsort(kind, kind="stable")),
            int((~kind).sum()),
        )
        for index, kind in enumerate(kinds)
    }


def offer(
    patterns: dict[str, Pattern], values: Tensor, log_weights: Tensor, means: Tensor, whitening: Tensor, rng: Generator
) -> Offer:
    """values: (mixture, column, row). The others are (mixture, component, ...)."""
    if [pattern.present for pattern in patterns.values()] == [values.shape[1]]:
        return Offer(*assign(values, log_weights, means, whitening, new_key(values, rng)), values)
    parts = [_offer_for(pattern, values, log_weights, means, whitening, rng) for pattern in patterns.values()]
    back = torch.cat([pattern.rows for pattern in patterns.values()]).argsort()
    return Offer(*(torch.cat(part, -1).index_select(-1, back) for part in zip(*parts, strict=True)))


def _offer_for(
    pattern: Pattern, values: Tensor, log_weights: Tensor, means: Tensor, whitening: Tensor, rng: Generator
) -> Offer:
    """For the pattern's rows alone."""
    order, known, key = pattern.order, pattern.present, new_key(values, rng)
    present = values[:, order[:known, None], pattern.rows]
    if known == len(order):
        return Offer(*assign(present, log_weights, means, whitening, key), present)
    factor = torch.linalg.cholesky_ex(covariance_of(whitening)[..., order[:, None], order]).L
    centres, leading = means[..., order], inverse_factor(factor[..., :known, :known])
    log_density, own = assign(present, log_weights, centres[..., :known], leading, key)
    mixture = torch.arange(len(own), device=own.device)[:, None]
    centres = centres[mixture, own]
    whitened = (leading[mixture, own] * (present.mT - centres[..., :known])[:, :, None]).sum(3)
    noise = torch.cat([whitened, draws.normal(centres[..., known:], rng)], 2)
    drawn = centres[..., known:] + (factor[mixture, own, known:] * noise[:, :, None]).sum(3)
    return Offer(log_density, own, torch.cat([present, drawn.mT], 1).index_select(1, order.argsort()))
