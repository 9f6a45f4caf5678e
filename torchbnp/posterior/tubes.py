"""Reference bands and contour probabilities of curves whose predictive law is an equal mixture of normals."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torchbnp.components.covariances import inverse_factor
from torchbnp.distributions import draws
from torchbnp.ops.rows.allocation.reference import log_determinant
from torchbnp.posterior.pointwise import row_blocks


class Normals(NamedTuple):
    means: Tensor  # (component, position)
    factors: Tensor  # Cholesky: (component, position, position)


def sample_curves(parts: Iterable[Normals], copies: int, rng: Generator) -> Tensor:
    """`copies` from each component: (curve, position)."""
    curves = [means[..., None] + factors @ draws.normal(means, rng, (*means.shape, copies)) for means, factors in parts]
    return torch.cat(curves).mT.flatten(0, 1)


def volume_tube(curves: Tensor, probability: float) -> dict[str, np.ndarray]:
    """The equal-tailed pointwise band, stretched about the mean until it holds that share of the whole curves."""
    values = curves.T.contiguous().numpy()
    mean = values.mean(1, keepdims=True)
    low, high = np.quantile(values, [(1 - probability) / 2, (1 + probability) / 2], 1, keepdims=True) - mean
    stretch = np.quantile(np.maximum((values - mean) / low, (values - mean) / high).max(0), probability)
    offsets = {"lower": stretch * low, "upper": stretch * high, "pointwise_lower": low, "pointwise_upper": high}
    return {"mean": mean[:, 0]} | {name: (mean + offset)[:, 0] for name, offset in offsets.items()}


def contour_probabilities(parts: Iterable[Normals], typical: Tensor, curves: Tensor) -> Tensor:
    """For each of the curves, the share of the `typical` ones that have a density no higher, itself counted."""
    points, total = torch.cat([curves, typical]).T, torch.tensor(-torch.inf)
    for means, factors in parts:
        for block in row_blocks(len(means), 8 * points.numel()):
            whitening = inverse_factor(factors[block])
            whitened = (whitening.flatten(0, 1) @ points).unflatten(0, (len(block), -1))
            squares = whitened.sub_(whitening @ means[block, :, None]).square_().sum(1)
            total = torch.logaddexp(total, (log_determinant(whitening)[:, None] - squares / 2).logsumexp(0))
    lower = (total[len(curves) :] <= total[: len(curves), None]).sum(1)
    return (1 + lower.double()) / (1 + len(typical))
