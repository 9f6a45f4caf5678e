"""Posterior draws of the latent regressions, and what they imply for rows of terms."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import itemgetter

import numpy as np
import torch
from torch import Generator, Tensor

from torchbnp.base.state import map_tensors
from torchbnp.data.structures.columns import Column
from torchbnp.data.structures.records import Records
from torchbnp.distributions import draws
from torchbnp.ops.runtime.threads import thread_map
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.rectangles import Estimate, log_box_likelihoods

CELLS_PER_CHUNK = 2**17  # (draw, row, component)


@dataclass(frozen=True)
class Latent:
    """Methods take `terms`, (row, term), and return (draw, row, ...). `in_chunks` applies them to all chains."""

    log_weights: Tensor  # (draw, component)
    coefficients: Tensor  # (draw, component, outcome, term)
    covariances: Tensor  # (draw, component, outcome, outcome)
    edges: dict[int, Tensor]  # of each ordinal outcome, from −∞ to ∞: (draw, level + 1)
    columns: tuple[Column, ...]
    chains: int

    def chunks(self, rows: int) -> Iterator["Latent"]:
        count, components = self.log_weights.shape
        step = max(1, CELLS_PER_CHUNK // (rows * components))
        for start in range(0, count, step):
            yield map_tensors(itemgetter(slice(start, start + step)), self)

    def in_chunks(self, function: Callable[["Latent"], Tensor], rows: int) -> Tensor:
        """(chain, draw, ...), in bounded memory."""
        return torch.cat(thread_map(function, self.chunks(rows))).unflatten(0, (self.chains, -1))

    def means(self, terms: Tensor) -> Tensor:
        """(draw, row, component, outcome)."""
        return (self.coefficients @ terms.T).permute(0, 3, 1, 2)

    def expected(self, terms: Tensor, outcome: int) -> Tensor:
        """In the user's units, with an ordinal outcome's levels numbered from 1."""
        column = self.columns[outcome]
        if column.is_ordinal:
            passed = torch.erfc(self._distances(terms, outcome).mul_(math.sqrt(0.5))).sum(2)
            return 1 + 0.5 * (self.log_weights.exp()[:, None] @ passed)[:, 0]
        overall = (self.log_weights.exp()[..., None] * self.coefficients[:, :, outcome]).sum(1)
        return column.centre + column.scale * overall @ terms.T

    def slopes(self, terms: Tensor, directions: Tensor, outcome: int) -> Tensor:
        """The derivative of `expected` as each row's terms move in its direction. directions: (row, term)."""
        column, weights = self.columns[outcome], self.log_weights.exp()
        changes = self.coefficients[:, :, outcome] @ directions.T
        if column.is_ordinal:
            heights = self._distances(terms.float(), outcome).square_().clamp_(max=150).mul_(-0.5).exp_().sum(2)
            changes = changes * heights
            weights = weights / (2 * math.pi * self.covariances[:, :, outcome, outcome]).sqrt()
        return (1 if column.is_ordinal else column.scale) * (weights[:, None] @ changes)[:, 0]

    def correlations(self, terms: Tensor) -> Tensor:
        """Of the latent outcomes, within and between components together."""
        total = GaussianMixture(self.log_weights[:, None], self.means(terms), self.covariances[:, None]).covariance()
        inverse = total.diagonal(dim1=2, dim2=3).rsqrt()
        return total * inverse[..., None] * inverse[..., None, :]

    def log_likelihoods(self, terms: Tensor, rows: Records) -> Tensor:
        """With the `Estimate`'s two parts along a last axis."""
        count = len(self.log_weights)
        lower, upper = (torch.from_numpy(bound).repeat(count, 1, 1) for bound in rows.intervals())
        for outcome, edges in self.edges.items():
            seen = ~np.isnan(rows.recorded[:, outcome])
            levels = rows.recorded[seen, outcome].astype(int)
            lower[:, seen, outcome], upper[:, seen, outcome] = edges[:, levels], edges[:, levels + 1]
        log_value, error = log_box_likelihoods(self.log_weights, self.means(terms), self.covariances, lower, upper)
        return torch.stack(Estimate(log_value + torch.from_numpy(rows.log_stretch()), error), -1)

    def mixture(self, term_row: Tensor) -> GaussianMixture:
        """At one row, with batch (chain, draw)."""
        flat = GaussianMixture(self.log_weights, self.coefficients @ term_row, self.covariances)
        return flat.map(lambda tensor: tensor.unflatten(0, (self.chains, -1)))

    def simulate(self, terms: Tensor, rng: Generator) -> Tensor:
        """Latent values, (draw, outcome, row). Single precision is enough to count by."""
        coefficients, factors = self.coefficients.float(), torch.linalg.cholesky(self.covariances).float()
        noise = torch.randn(len(factors), factors.shape[2], len(terms), generator=rng, dtype=torch.float32)
        if self.log_weights.shape[1] == 1:
            values = coefficients[:, 0] @ terms.T.float() + factors[:, 0] @ noise
        else:
            chosen = torch.arange(len(factors))[:, None], draws.categorical(self.log_weights, len(terms), rng)
            values = (
                (coefficients[chosen] * terms[:, None]).sum(3) + (factors[chosen] * noise.mT[:, :, None]).sum(3)
            ).mT
        return values

    def levels_of(self, values: Tensor) -> dict[int, Tensor]:
        """Each ordinal outcome's, (draw, row)."""
        return {
            j: (values[:, j, None] > edges[:, 1:-1, None].float()).sum(1, dtype=torch.int32)
            for j, edges in self.edges.items()
        }

    def _distances(self, terms: Tensor, outcome: int) -> Tensor:
        """From each row's centre up to each cut-off, in sds: (draw, component, cut-off, row), of the terms' type."""
        inverse = self.covariances[:, :, outcome, outcome, None].rsqrt()
        centres = (self.coefficients[:, :, outcome] * inverse).to(terms.dtype) @ terms.T
        return (self.edges[outcome][:, None, 1:-1] * inverse).to(terms.dtype)[..., None] - centres[:, :, None]
