"""Posterior draws of the latent regressions, and what they imply for rows of terms."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Generator, Tensor

from torchbnp.data.structures.columns import Column
from torchbnp.data.structures.records import Records
from torchbnp.distributions import draws
from torchbnp.ops.normal.reference import normal_masses
from torchbnp.ops.runtime.threads import thread_map
from torchbnp.posterior.mixture import GaussianMixture
from torchbnp.posterior.rectangles import Estimate, log_box_likelihoods
from torchbnp.state import map_tensors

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

    def in_chunks(self, function: Callable[["Latent"], Tensor], rows: int) -> Tensor:
        """(chain, draw, ...), in bounded memory."""
        count, components = self.log_weights.shape
        step = max(1, CELLS_PER_CHUNK // (rows * components))

        def evaluate(start: int) -> Tensor:
            return function(map_tensors(lambda tensor: tensor[start : start + step], self))

        return torch.cat(thread_map(evaluate, range(0, count, step))).unflatten(0, (self.chains, -1))

    def means(self, terms: Tensor) -> Tensor:
        """(draw, row, component, outcome)."""
        return (self.coefficients @ terms.T).permute(0, 3, 1, 2)

    def level_probabilities(self, terms: Tensor, outcome: int) -> Tensor:
        centres = terms @ self.coefficients[:, :, outcome].mT
        spreads = self.covariances[:, None, :, outcome, outcome, None].sqrt()
        masses = normal_masses((self.edges[outcome][:, None, None] - centres[..., None]) / spreads)
        return (self.log_weights.exp()[:, None, None] @ masses)[:, :, 0]

    def expected(self, terms: Tensor, outcome: int) -> Tensor:
        """In the user's units, with an ordinal outcome's levels numbered from 1."""
        column = self.columns[outcome]
        if column.is_ordinal:
            return self.level_probabilities(terms, outcome) @ torch.arange(1, len(column.labels) + 1).double()
        overall = (self.log_weights.exp()[..., None] * self.coefficients[:, :, outcome]).sum(1)
        return column.centre + column.scale * overall @ terms.T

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

    def simulate_levels(self, terms: Tensor, draw: int, rng: Generator) -> dict[int, Tensor]:
        """Each ordinal outcome's level in every row, under one draw."""
        labels = draws.categorical(self.log_weights[draw], len(terms), rng)
        centres = (self.coefficients[draw, labels] * terms[:, None]).sum(2)
        factors = torch.linalg.cholesky(self.covariances[draw])[labels]
        values = (centres + (factors * draws.normal(centres, rng)[:, None]).sum(2)).T.contiguous()
        return {j: torch.searchsorted(edges[draw, 1:-1], values[j]) for j, edges in self.edges.items()}
