"""The latent values behind ordinal, rounded, censored and missing observations."""

import torch
from torch import Tensor

from torchbnp.ops.primitives.normal.reference import log_normal_mass, truncated_normal_quantile
from torchbnp.ops.primitives.random.reference import uniforms
from torchbnp.ops.rows.layout import Rows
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


@op
def log_masses(lower: Tensor, upper: Tensor) -> Tensor:
    """The rows' likelihoods with their latent values integrated out. The bounds are standardised, (chain, row)."""
    return log_normal_mass(lower, upper)


def _conditional(
    values: Tensor, rows: Rows, labels: Tensor, means: Tensor, whitening: Tensor, column: int
) -> tuple[Tensor, Tensor]:
    """Mean and standard deviation of one column given the others, each (chain, row)."""
    chain = torch.arange(len(labels), device=labels.device)[:, None]
    precision = (whitening[..., column, None] * whitening).sum(-2)[chain, labels]
    residual = values.mT - means[chain, rows.group % means.shape[1], labels]
    own = precision[..., column]
    return values[:, column] - (precision * residual).sum(-1) / own, own.rsqrt()
