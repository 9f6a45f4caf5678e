"""Rows that follow whichever regime their period is in."""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.components.family import Members
from torchbnp.components.normal import members_of, simulate_members
from torchbnp.models.switching.ops.offers.reference import Offer, Pattern, offer, patterns_of
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.primitives.sums.reference import run_sums
from torchbnp.ops.rows.allocation.reference import tally
from torchbnp.ops.rows.latents.reference import update_latents
from torchbnp.ops.rows.layout import Rows


@dataclass(frozen=True)
class Emissions:
    """Atoms are (chain, regime × component, ...), and a row's label runs through all of them."""

    rows: Rows
    period: Tensor  # (row,)
    patterns: dict[str, Pattern]
    in_time: Tensor  # the rows in the order of their periods

    @classmethod
    def of(cls, lower: Tensor, upper: Tensor, period: Tensor) -> "Emissions":
        """Bounds are (1 or chain, column, row). A row with no value says nothing, so is treated as a gap."""
        kept = (lower[0].isfinite() | upper[0].isfinite()).any(0)
        rows = Rows.from_bounds(lower[..., kept], upper[..., kept], torch.zeros_like(period[kept]), 1)
        return cls(rows, period[kept], patterns_of(rows), period[kept].argsort())

    def offers(self, values: Tensor, log_weights: Tensor, atoms: Named, rng: Generator) -> Offer:
        """Each row in each regime, with batch (chain, regime). log_weights: (chain, regime, component)."""
        batch = log_weights.shape[:2]
        means, whitening = (atoms[name].unflatten(1, (batch[1], -1)).flatten(0, 1) for name in ("means", "whitening"))
        repeated = values[:, None].expand(*batch, -1, -1).flatten(0, 1)
        offers = offer(new_key(repeated, rng), self.patterns, repeated, log_weights.flatten(0, 1), means, whitening)
        return Offer(*(part.unflatten(0, batch) for part in offers))

    def by_period(self, offers: Offer, periods: int) -> Tensor:
        """The log likelihoods as (chain, period, regime), with zero in the gaps."""
        return run_sums(offers.log_density.mT[:, self.in_time], self.period[None, self.in_time], periods)

    def take(self, offers: Offer, path: Tensor, atoms: Named) -> Members:
        regime, means = path[:, self.period], atoms["means"]
        labels = regime * (means.shape[1] // offers.labels.shape[1]) + offers.labels.gather(1, regime[:, None])[:, 0]
        values = offers.values.take_along_dim(regime[:, None, None], 1)[:, 0]
        return members_of(values, tally(values, self.rows, labels, means[:, None]))

    def refreshed(self, members: Members, atoms: Named, rng: Generator) -> Tensor:
        """The values, with the latent ones drawn again."""
        if not self.rows.latent_columns:
            return members.values
        means, key = atoms["means"][:, None], new_key(members.values, rng)
        return update_latents(members.values, self.rows, members.labels, means, atoms["whitening"], key)

    def simulate(self, atoms: Named, labels: Tensor, rng: Generator) -> Members:
        return simulate_members(self.rows, atoms, labels, rng)
