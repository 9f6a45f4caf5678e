"""From components to their rows, and back. Labels are (chain, row)."""

import torch
from torch import Tensor

from torchbnp.ops.primitives.sums.reference import label_sums


def by_label(values: Tensor, labels: Tensor) -> Tensor:
    """Each row's entry of values (chain, component, ...)."""
    return values[torch.arange(len(labels), device=labels.device)[:, None], labels]


def sum_by_label(terms: Tensor | float, labels: Tensor, components: int) -> Tensor:
    """The sums of terms (chain, row, ...) over each component's rows. A number counts for every row."""
    if not isinstance(terms, Tensor):
        terms = torch.full_like(labels, terms, dtype=torch.float64)
    return label_sums(terms, labels, components)
