"""The latent values behind ordinal, rounded, censored and missing observations."""

import torch
from torch import Tensor

from torchbnp.ops.normal.reference import truncated_normal_quantile
from torchbnp.ops.random.reference import uniforms
from torchbnp.ops.rows import Rows
from torchbnp.ops.runtime.dispatch import op


@op
def update_latents(values: Tensor, rows: Rows, labels: Tensor, means: Tensor, whitening: Tensor, key: Tensor) -> Tensor:
    """Redraw each latent column in turn, from its normal conditional restricted to the row's interval.

    values: (chain, column, row). labels: (chain, row). means and whitening: as for `allocate`.
    """
    values = values.clone()
    length = values.shape[-1]
    for column in rows.latent_columns:
        centre, scale = _conditional(values, rows, labels, means, whitening, column)
        lower, upper = rows.lower[:, column], rows.upper[:, column]
        uniform = uniforms(key, length, start=column * length)
        standard = truncated_normal_quantile((lower - centre) / scale, (upper - centre) / scale, uniform)
        values[:, column] = (centre + scale * standard).clamp(lower, upper)
    return values


def _conditional(
    values: Tensor, rows: Rows, labels: Tensor, means: Tensor, whitening: Tensor, column: int
) -> tuple[Tensor, Tensor]:
    """Mean and standard deviation of one column given the others, each (chain, row)."""
    chain = torch.arange(len(labels), device=labels.device)[:, None]
    precision = (whitening[..., column, None] * whitening).sum(-2)[chain, labels]
    residual = values.mT - means[chain, rows.group % means.shape[1], labels]
    own = precision[..., column]
    return values[:, column] - (precision * residual).sum(-1) / own, own.rsqrt()
