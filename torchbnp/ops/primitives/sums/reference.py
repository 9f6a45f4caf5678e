"""Sums that PyTorch takes in no fixed order on CUDA. Their GPU bodies fix it, so that a run resumes exactly."""

import torch
from torch import Tensor

from torchbnp.ops.runtime.dispatch import op


@op
def running_sums(terms: Tensor, axis: int, over_rows: bool = False) -> Tensor:
    """`cumsum`. Say `over_rows` if the axis grows with the data or the particles, and is not one of components."""
    return terms.cumsum(axis)


@op
def label_sums(terms: Tensor, labels: Tensor, components: int) -> Tensor:
    """The sums of terms (chain, row, ...) over each label's rows, (chain, component, ...). labels: (chain, row)."""
    chain = torch.arange(len(labels), device=labels.device)[:, None]
    total = terms.new_zeros(len(labels), components, *terms.shape[2:])
    return total.index_put_((chain, labels), terms, accumulate=True)


@op
def run_sums(terms: Tensor, labels: Tensor, runs: int) -> Tensor:
    """`label_sums` for labels that never fall along the rows, such as subjects. They may be as many as the rows.

    labels: (chain or 1, row).
    """
    if len(labels) == 1:
        return terms.new_zeros(len(terms), runs, *terms.shape[2:]).index_add_(1, labels[0], terms)
    return label_sums.__wrapped__(terms, labels, runs)  # type: ignore[attr-defined]
