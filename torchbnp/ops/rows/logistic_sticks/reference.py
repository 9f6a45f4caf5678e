"""The logistic regression that each stick is, given the labels: its own rows against those that pass it."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchbnp.ops.runtime.dispatch import op


@op
def stick_regressions(coefficients: Tensor, labels: Tensor, terms: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each stick's log likelihood, score and information.

    coefficients: (chain, stick, term). labels: (chain, row). terms: (row, term).
    """
    stick = torch.arange(coefficients.shape[1], device=labels.device)[:, None]
    side = torch.where(labels[:, None] == stick, 1.0, -1.0 * (labels[:, None] > stick)).to(terms.dtype)
    logits = side * (coefficients @ terms.T)
    missed = (-logits).sigmoid()
    information = (side.abs() * missed * (1 - missed)) @ (terms[:, :, None] * terms[:, None]).flatten(1)
    log_likelihood = (side.abs() * logsigmoid(logits)).sum(2)
    return log_likelihood, (side * missed) @ terms, information.unflatten(2, (terms.shape[1], -1))


def from_sums(sums: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of `fused.add_row`."""
    triangle = sums[..., :-1, :-1]
    return sums[..., -1, -1], sums[..., -1, :-1], triangle + triangle.tril(-1).mT
