"""Moving a row to another component together with its latent values in the coarse columns.

Two components that the recorded data cannot tell apart may still lie far apart within an interval. An allocation given
the latent values then hardly ever passes a row between them. Here a label is proposed from the other columns alone,
and the coarse columns are drawn under it one by one, each within its interval and given those before it (Geweke,
Hajivassiliou and Keane's simulator). All then cancels from the acceptance ratio but the intervals' probabilities.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.ops.primitives.normal.reference import log_normal_mass, truncated_normal_quantile
from torchbnp.ops.primitives.random.reference import uniforms
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.dispatch import op

FLAT = 1e-9  # a whitening this small, and the same in every component, takes a column out of an allocation


class Whitenings(NamedTuple):
    """Both are (chain, component, column, column)."""

    sequential: Tensor  # row j whitens column j given the fine columns and the coarse ones before it
    fine: Tensor  # for `allocate`, of the fine columns alone


class Relocation(NamedTuple):
    values: Tensor
    labels: Tensor
    acceptance: Tensor  # among the rows that were offered another label: (chain,)


def fine_first(size: int, coarse: tuple[int, ...]) -> list[int]:
    return [column for column in range(size) if column not in coarse] + list(coarse)


@op
def split_whitening(whitening: Tensor, coarse: tuple[int, ...]) -> Whitenings:
    size = whitening.shape[-1]
    order = fine_first(size, coarse)
    # The Cholesky factor of the precision, taken from the last column backwards, whitens from the first forwards.
    backwards = torch.stack([whitening[..., column] for column in reversed(order)], -1)
    factor = torch.linalg.cholesky_ex(backwards.mT @ backwards).L.mT
    places = [size - 1 - order.index(column) for column in range(size)]
    rows = torch.stack([factor[..., place] for place in places], -1).unbind(-2)
    flat = FLAT * torch.eye(size, dtype=whitening.dtype, device=whitening.device).expand_as(whitening)
    fine = [flat[..., column, :] if column in coarse else rows[place] for column, place in enumerate(places)]
    return Whitenings(torch.stack([rows[place] for place in places], -2), torch.stack(fine, -2))


@op
def relocate(
    values: Tensor, rows: Rows, labels: Tensor, proposed: Tensor, means: Tensor, sequential: Tensor, key: Tensor
) -> Relocation:
    """Accept or refuse labels that were `proposed` by an allocation under `Whitenings.fine`."""
    size, length = values.shape[1:]
    moved, log_ratio = values.clone(), torch.zeros_like(values[:, 0])
    for column in rows.coarse_columns:
        lower, upper = rows.lower[:, column], rows.upper[:, column]
        centre, scale = in_sequence(values, rows, labels, means, sequential, column)
        log_ratio = log_ratio - log_normal_mass((lower - centre) / scale, (upper - centre) / scale)
        centre, scale = in_sequence(moved, rows, proposed, means, sequential, column)
        ends = (lower - centre) / scale, (upper - centre) / scale
        log_ratio = log_ratio + log_normal_mass(*ends)
        standard = truncated_normal_quantile(*ends, uniforms(key, length, start=column * length))
        moved[:, column] = (centre + scale * standard).clamp(lower, upper)
    offered = proposed != labels
    accepted = offered & (uniforms(key, length, start=size * length).log() < log_ratio)
    acceptance = accepted.sum(1, dtype=values.dtype) / offered.sum(1).clamp(min=1)
    return Relocation(
        torch.where(accepted[:, None], moved, values), torch.where(accepted, proposed, labels), acceptance
    )


def in_sequence(
    values: Tensor, rows: Rows, labels: Tensor, means: Tensor, sequential: Tensor, column: int
) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of a column given those before it, each (chain, row)."""
    chain = torch.arange(len(labels), device=labels.device)[:, None]
    line = sequential[:, :, column][chain, labels]
    residual = values.mT - means[chain, rows.group % means.shape[1], labels]
    return values[:, column] - (line * residual).sum(-1) / line[..., column], 1 / line[..., column]
