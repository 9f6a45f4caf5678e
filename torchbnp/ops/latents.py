"""The latent values behind ordinal, rounded, censored and missing observations."""

import torch
from torch import Tensor

from torchbnp.ops.dispatch import op
from torchbnp.ops.normal import log_normal_mass, truncated_normal_quantile
from torchbnp.ops.random import uniforms
from torchbnp.ops.rows import Rows


@op
def update_latents(values: Tensor, rows: Rows, labels: Tensor, means: Tensor, whitening: Tensor, key: Tensor) -> Tensor:
    """Redraw each latent column in turn, last first, from its normal conditional restricted to the row's interval.

    values: (chain, column, row). labels: (chain, row). means and whitening: as for `allocate`.
    """
    values = values.clone()
    length = values.shape[-1]
    for column in reversed(rows.latent_columns):
        centre, scale = _conditional(values, rows, labels, means, whitening, column)
        lower, upper = rows.lower[:, column], rows.upper[:, column]
        uniform = uniforms(key, length, start=column * length)
        standard = truncated_normal_quantile((lower - centre) / scale, (upper - centre) / scale, uniform)
        values[:, column] = (centre + scale * standard).clamp(lower, upper)
    return values


@op
def interval_log_likelihood(
    values: Tensor, rows: Rows, labels: Tensor, means: Tensor, whitening: Tensor, column: int
) -> Tensor:
    """Sum the log probability of each row's interval in `column`, given its other columns and its component.

    Returns (chain, group, component). No value of the column may be a point.
    """
    centre, scale = _conditional(values, rows, labels, means, whitening, column)
    log_mass = log_normal_mass((rows.lower[:, column] - centre) / scale, (rows.upper[:, column] - centre) / scale)
    chain = torch.arange(len(labels), device=labels.device)[:, None]
    return torch.zeros_like(means[..., 0]).index_put_((chain, rows.group, labels), log_mass, accumulate=True)


def _conditional(
    values: Tensor, rows: Rows, labels: Tensor, means: Tensor, whitening: Tensor, column: int
) -> tuple[Tensor, Tensor]:
    """Mean and standard deviation of one column given the others, each (chain, row)."""
    chain = torch.arange(len(labels), device=labels.device)[:, None]
    precision = (whitening[..., column, None] * whitening).sum(-2)[chain, labels]
    residual = values.mT - means[chain, rows.group, labels]
    own = precision[..., column]
    return values[:, column] - (precision * residual).sum(-1) / own, own.rsqrt()
