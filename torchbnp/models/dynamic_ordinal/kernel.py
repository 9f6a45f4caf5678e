"""The sampler: blocked Gibbs with label swaps, on the standard scale."""

import math
from dataclasses import dataclass, replace

import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchbnp.components.covariances import Covariances
from torchbnp.components.means import Means
from torchbnp.distributions import draws
from torchbnp.distributions.seeding import seeded_from
from torchbnp.inference.chains import Named
from torchbnp.inference.state import to_device
from torchbnp.models.dynamic_ordinal.priors import Prior
from torchbnp.ops.allocation import allocate, log_determinant
from torchbnp.ops.latents import update_latents
from torchbnp.ops.random import new_key
from torchbnp.ops.rows import Rows
from torchbnp.ops.stick_swaps import swap_neighbours
from torchbnp.ops.sticks import Sticks

SWAP_EVERY = 3  # passes


@dataclass(frozen=True)
class State:
    sticks: Sticks
    means: Means
    covariances: Covariances
    labels: Tensor  # (chain, row)
    values: Tensor  # the data, with latent values where they are intervals: (chain, column, row)


@dataclass(frozen=True)
class DynamicOrdinalKernel:
    """A sweep makes `passes` passes over the data and updates the atoms' hyperparameters once.

    Those cost more than a pass, and mixing is limited by how fast rows move between components, not by them.
    """

    prior: Prior
    rows: Rows
    passes: int = 10

    def sample_prior(self, chains: int, rng: Generator) -> State:
        """Parameters, labels and values from the prior, ignoring the rows' intervals."""
        prior, components = to_device(self.prior, "cpu"), self.prior.weights.components
        with seeded_from(rng):
            parameters = (
                prior.weights.sample_prior(chains),
                prior.means.sample_prior(chains, components),
                prior.covariances.sample_prior(chains, components),
            )
        nothing = torch.empty(0)
        return self.simulate_rows(to_device(State(*parameters, nothing, nothing), self.rows.group.device), rng)

    def simulate_rows(self, state: State, rng: Generator) -> State:
        """Fresh labels and values given the parameters."""
        spans = zip(state.sticks.log_weights.unbind(1), self.rows.offsets, self.rows.offsets[1:], strict=False)
        state = replace(state, labels=torch.cat([draws.categorical(w, last - first, rng) for w, first, last in spans], 1))
        means, whitening = self._of_rows(state)
        noise = torch.linalg.solve_triangular(whitening, draws.normal(means, rng)[..., None], upper=False)
        return replace(state, values=(means + noise[..., 0]).mT.contiguous())

    def initial_state(self, chains: int, rng: Generator) -> State:
        """Parameters from the prior, but for components centred on random rows.

        Their paths are jittered by an amount that differs 25-fold between chains, so that V starts on both sides.
        """
        state = self.sample_prior(chains, rng)
        lower, upper = self.rows.lower.expand_as(state.values), self.rows.upper.expand_as(state.values)
        values = draws.normal(state.values, rng).clamp(lower, upper)
        like = state.means.values
        picked = torch.randint(values.shape[2], (chains, like.shape[2], 1), generator=rng, device=values.device)
        jitter = torch.logspace(math.log10(0.02), math.log10(0.5), chains, dtype=like.dtype, device=like.device)
        means = values.mT.take_along_dim(picked, 1)[:, None] + jitter[:, None, None, None] * draws.normal(like, rng)
        state = replace(state, means=replace(state.means, values=means), values=values)
        labels = allocate(
            values, self.rows, state.sticks.log_weights, self._by_period(state.means), state.covariances.whitening,
            new_key(values, rng),
        ).labels  # fmt: skip
        return replace(state, labels=labels)

    def sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        prior, rows = self.prior, self.rows
        sticks, means, covariances = state.sticks, state.means, state.covariances
        labels, values = state.labels, state.values
        stick_rates, swap_rates = [], []
        for index in range(self.passes):
            key = new_key(values, rng)
            values = update_latents(values, rows, labels, self._by_period(means), covariances.whitening, key)

            if index % SWAP_EVERY == 0:  # the labels are about to be redrawn, so they need no permuting
                sticks, order, rate = swap_neighbours(new_key(values, rng), sticks)
                means = replace(means, values=means.values.gather(2, order[:, None, :, None].expand_as(means.values)))
                whitening = covariances.whitening.gather(1, order[..., None, None].expand_as(covariances.whitening))
                covariances = replace(covariances, whitening=whitening)
                swap_rates.append(rate)

            key = new_key(values, rng)
            allocation = allocate(values, rows, sticks.log_weights, self._by_period(means), covariances.whitening, key)
            labels = allocation.labels

            if index == 0:
                occupied = allocation.counts.sum(1).clamp(max=1)
                means = prior.means.update_hyperparameters(means, occupied, rng)
                covariances = prior.covariances.update_hyperparameters(covariances, occupied, rng)
            covariances = prior.covariances.update(covariances, allocation, rng)  # first: its scatter is about the old means
            means = prior.means.update(means, allocation, covariances.whitening, rng)
            sticks, rates = prior.weights.update(sticks, allocation.counts, rng)
            stick_rates.append(rates)

        acceptance = prior.weights.named_rates(torch.stack(stick_rates).mean(0))
        acceptance["label_swap"] = torch.stack(swap_rates).mean(0)
        return State(sticks, means, covariances, labels, values), acceptance

    def record(self, state: State) -> Named:
        sticks, means = state.sticks, state.means
        occupied = torch.zeros_like(sticks.log_weights[:, 0]).scatter_(1, state.labels, 1.0)
        return {
            "concentration": sticks.concentration,
            "clusters": occupied.sum(1),
            "weight_persistence": sticks.persistence,
            "atom_persistence": means.persistence,
            "atom_intercept": means.intercept,
            "innovation_covariance": _covariance(means.whitening),
            "covariance_scale": state.covariances.scale,
            "log_weights": sticks.log_weights,
            "means": means.values,
            "covariances": _covariance(state.covariances.whitening),
        }

    def log_joint(self, state: State) -> Tensor:
        """The density of the parameters, labels and values. Covariances enter as their whitening matrices."""
        means, whitening = self._of_rows(state)
        whitened = (whitening * (state.values.mT - means)[..., None, :]).sum(-1)
        normal = dist.Normal(whitened.new_zeros(()), 1, validate_args=False).log_prob(whitened).sum((1, 2))
        scaled_weights = state.sticks.log_weights + log_determinant(state.covariances.whitening)[:, None]
        return (
            normal
            + scaled_weights[self._chain_index(state), self.rows.group, state.labels].sum(1)
            + self.prior.weights.log_prior(state.sticks)
            + self.prior.means.log_prior(state.means)
            + self.prior.covariances.log_prior(state.covariances)
        )

    def _by_period(self, means: Means) -> Tensor:
        periods = self.prior.weights.periods
        return means.values if means.values.shape[1] == periods else means.values.expand(-1, periods, -1, -1)

    def _of_rows(self, state: State) -> tuple[Tensor, Tensor]:
        """Each row's component mean and whitening."""
        chain = self._chain_index(state)
        means = self._by_period(state.means)[chain, self.rows.group, state.labels]
        return means, state.covariances.whitening[chain, state.labels]

    @staticmethod
    def _chain_index(state: State) -> Tensor:
        return torch.arange(len(state.labels), device=state.labels.device)[:, None]


def _covariance(whitening: Tensor) -> Tensor:
    identity = torch.eye(whitening.shape[-1], dtype=whitening.dtype, device=whitening.device)
    factor = torch.linalg.solve_triangular(whitening, identity, upper=False)
    return factor @ factor.mT
