"""Whole autoregressive paths of component means, drawn at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbnp.ops.atoms.relaxation.reference import RELAXATION
from torchbnp.ops.primitives.random.reference import normals
from torchbnp.ops.runtime.dispatch import op


class PathPrior(NamedTuple):
    """μ_1 ~ N(initial_mean, initial_precision⁻¹) and μ_t ~ N(intercept + persistence × μ_{t−1}, precision⁻¹).

    Vectors are (chain, column) and matrices (chain, column, column).
    """

    initial_mean: Tensor
    initial_precision: Tensor
    intercept: Tensor
    persistence: Tensor
    precision: Tensor


@op
def draw_paths(
    counts: Tensor, totals: Tensor, whitening: Tensor, prior: PathPrior, key: Tensor, previous: Tensor | None = None
) -> Tensor:
    """Draw each component's means over all periods from their joint normal, whose precision is block tridiagonal.

    counts, totals and whitening: as for `allocate`. Returns (chain, period, component, column). Given the
    `previous` means, occupied components are over-relaxed from them.
    """
    periods = counts.shape[1]
    data_precision = whitening.mT @ whitening
    coupling = (prior.persistence[..., None] * prior.precision)[:, None]  # ΘᵀV⁻¹
    intercept = prior.intercept[:, None, :, None]
    noise = normals(key, *totals.shape[1:]).to(totals.dtype)[..., None]
    relaxation = RELAXATION * (previous is not None) * counts.sum(1).clamp(max=1)[..., None, None]

    # Forward: eliminate each period, leaving a normal message for the next.
    precision = prior.initial_precision[:, None]
    shift = precision @ prior.initial_mean[:, None, :, None]
    eliminated = []
    for period in range(periods):
        precision = precision + counts[:, period, :, None, None] * data_precision
        shift = shift + data_precision @ totals[:, period, :, :, None]
        if period < periods - 1:
            precision = precision + coupling * prior.persistence[:, None, None]
            shift = shift - coupling @ intercept
        factor = torch.linalg.cholesky_ex(precision).L
        link = torch.linalg.solve_triangular(factor, coupling, upper=False)
        offset = torch.linalg.solve_triangular(factor, shift, upper=False)
        eliminated.append((factor, link, (1 - relaxation) * offset + (1 - relaxation**2).sqrt() * noise[:, period]))
        precision = prior.precision[:, None] - link.mT @ link
        shift = prior.precision[:, None] @ intercept + link.mT @ offset

    path = [torch.zeros_like(shift)]
    for factor, link, offset in reversed(eliminated):
        path.append(torch.linalg.solve_triangular(factor.mT, offset + link @ path[-1], upper=True))
    means = torch.stack(path[:0:-1], 1).squeeze(-1)
    return means if previous is None else means + relaxation[:, None, :, 0] * previous
