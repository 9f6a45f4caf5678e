"""The density of one measurement given its subject's others, for cross-validation."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbnp.base.named import Named
from torchbnp.components.covariances import inverse_factor
from torchbnp.models.curves.kernel import CurvesKernel
from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.posterior.pointwise import row_blocks


def conditional_log_densities(kernel: CurvesKernel, record: Named, held: Tensor | None = None) -> Tensor:
    """Of each row given all the others, or of each `held` row given those not held: (draw, row)."""
    per_draw = max(bucket.linked.numel() for bucket in kernel.blocks.buckets.values()) + len(kernel.subject)
    blocks = row_blocks(len(record["spline"]), 8 * per_draw)
    return torch.cat(
        [_for_draws(kernel, {name: each[block] for name, each in record.items()}, held) for block in blocks]
    )


def _for_draws(kernel: CurvesKernel, record: Named, held: Tensor | None) -> Tensor:
    subjects = record["subjects"]
    lines = (subjects[:, kernel.subject, -2:] * kernel.design[:, -2:]).sum(2)
    log_variances = kernel.prior.log_variances(subjects, record.get("log_variance", record["nugget"]))[
        :, kernel.subject
    ]
    residuals = (kernel.response - record["spline"] @ kernel.design[:, :-2].T - lines) * (-log_variances / 2).exp()
    found = pad(torch.empty_like(residuals), (0, 1))
    for bucket in kernel.blocks.buckets.values():
        whitening = inverse_factor(bucket.factor(subjects[..., 1:-2].exp(), record["nugget"]))
        precision = whitening.mT @ whitening
        scores = precision @ bucket.gather(residuals)
        variances = 1 / precision.diagonal(dim1=2, dim2=3)[..., None]
        errors = scores * variances
        if held is not None:
            mask = bucket.gather(held[None].double()).mT[..., None]
            covariance = (precision[:, :, None] * mask * mask.mT + (1 - mask[..., 0]).diag_embed()).inverse()
            errors = (covariance @ scores.mT[..., None])[..., 0].mT
            variances = covariance.diagonal(dim1=3, dim2=4).mT
        found[:, bucket.rows] = -(errors.square() / variances + variances.log()) / 2
    return found[:, :-1] - log_variances / 2 - LOG_ROOT_TWO_PI
