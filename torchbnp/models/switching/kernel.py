"""The sampler: the static mixture's updates with the regime as a batch axis, and the whole regime path at once."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self, TypeVar, cast

import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot

from torchbnp.base.kernel import Kernel
from torchbnp.base.named import Named
from torchbnp.base.state import concatenate, map_tensors
from torchbnp.components.bases import IndependentBase
from torchbnp.components.covariances import covariance_of
from torchbnp.components.family import Members, select_atoms
from torchbnp.components.means import GroupMeans
from torchbnp.components.normal import NormalBase, NormalFamily
from torchbnp.distributions import draws
from torchbnp.distributions.metropolis import accepts, choose
from torchbnp.models.switching import fused
from torchbnp.models.switching.emissions import Emissions
from torchbnp.models.switching.external import ExternalPrior
from torchbnp.models.switching.ops.offers.reference import Offer
from torchbnp.models.switching.ops.passes.reference import KEYS_PER_PASS, Hyperpriors, StaticPassState, static_passes
from torchbnp.models.switching.ops.regimes.reference import draw_regime_path, log_sum_over_paths
from torchbnp.ops.passes.fusion.reference import fuse
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.weights.base import WeightState, in_place
from torchbnp.weights.sticks import BetaSticks

Record = TypeVar("Record")

TRIAL_SWEEPS, RIVAL_SHARPNESS = 20, 30


@dataclass(frozen=True)
class State:
    """`atoms` and `members` are keyed as the kernel's `emissions` are."""

    weights: WeightState  # (chain, regime, ...)
    base: NormalBase  # (chain, regime, ...)
    log_transitions: Tensor  # (chain, from, to)
    atoms: dict[str, Named]  # (chain, regime × component, ...)
    path: Tensor  # (chain, period)
    members: dict[str, Members]


class Regimes(NamedTuple):
    """The parts of a state that describe the regimes."""

    weights: WeightState
    base: NormalBase
    log_transitions: Tensor
    atoms: dict[str, Named]


@dataclass(frozen=True)
class SwitchingKernel(Kernel):
    weights: BetaSticks
    family: NormalFamily  # with no latent columns: the emissions draw those
    external: ExternalPrior | None
    transitions: Tensor  # the Dirichlet parameters: (from, to)
    emissions: dict[str, Emissions]  # "own", and "external" if there is any
    periods: int
    guess: (
        Tensor  # log likelihoods under the priors' moments, from which chains draw their first path: (period, regime)
    )
    pairs: Tensor  # the regimes that may swap names: (pair, 2)
    passes: int = 20

    @property
    def means_prior(self) -> GroupMeans:
        return cast(GroupMeans, cast(IndependentBase, self.family.means).prior)

    def sample_prior(self, chains: int, rng: Generator, start: float = 0) -> State:
        """Parameters, path, labels and values from the prior.

        A `start` above 0 gives moderate weights, and a path that follows that power of the guess.
        """
        regimes = len(self.transitions)
        weights = self.weights.sample_prior(chains * regimes, rng, moderate=start > 0)
        base = self.family.sample_base(chains * regimes, rng)
        atoms = {"own": self._pooled(self.family.sample_atoms(base, chains * regimes, self.weights.level, rng))}
        if self.external:
            atoms["external"] = self.external.sample_prior(chains, rng)
        log_transitions = draws.log_dirichlet(self.transitions.expand(chains, -1, -1), rng)
        path = self._path((self.guess * start).expand(chains, -1, -1), log_transitions, rng)
        weights = self._by_chain(weights)
        return State(
            weights, self._by_chain(base), log_transitions, atoms, path, self.simulate_rows(weights, atoms, path, rng)
        )

    def simulate(self, state: State, rng: Generator) -> tuple[Self, State]:
        members = self.simulate_rows(state.weights, state.atoms, state.path, rng)
        emissions = {
            name: replace(each, rows=each.rows.observing(members[name].values)) for name, each in self.emissions.items()
        }
        return replace(self, emissions=emissions), replace(state, members=members)

    def simulate_rows(
        self, weights: WeightState, atoms: dict[str, Named], path: Tensor, rng: Generator
    ) -> dict[str, Members]:
        """Fresh labels and values along a path."""
        members = {}
        for name, emissions in self.emissions.items():
            regime, log_weights = path[:, emissions.period], self._log_weights(weights, name)
            components = draws.categorical(log_weights, regime.shape[1], rng).gather(1, regime[:, None])[:, 0]
            members[name] = emissions.simulate(atoms[name], regime * log_weights.shape[2] + components, rng)
        return members

    def initial_state(self, chains: int, rng: Generator, sharpness: float = 1) -> State:
        state, members = self.sample_prior(chains, rng, sharpness), {}
        for name, emissions in self.emissions.items():
            values = state.members[name].values.clamp(-2, 2).clamp(emissions.rows.lower, emissions.rows.upper)
            offers = emissions.offers(values, self._log_weights(state.weights, name), state.atoms[name], rng)
            members[name] = emissions.take(offers, state.path, state.atoms[name])
        return State(state.weights, state.base, state.log_transitions, state.atoms, state.path, members)

    def easing_sweep(self, state: State, rng: Generator, progress: float) -> tuple[State, Named]:
        """At first each chain tries a rival start, whose path follows each period's values, and keeps the likelier.

        The usual start has long stays, from which chains do not find regimes that alternate.
        """
        if progress == 0 and len(self.transitions) > 1:
            rival = self.initial_state(len(state.path), rng, RIVAL_SHARPNESS)
            (state, own), (rival, other) = (self._tried(each, rng) for each in (state, rival))
            state = choose(other > own, rival, state)
        return self.sweep(state, rng)

    def easing_stage(self, progress: float) -> float:
        return float(progress > 0)

    def sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        """Each regime's mixture given its periods; the transitions' Dirichlet rows; the names; then the whole path."""
        own = self._by_regime(state.members["own"])
        weights, order, acceptance = self.weights.update(_flat(state.weights), own.counts, rng)
        atoms = dict(state.atoms)
        if self.external:
            atoms["external"] = self.external.update(state.members["external"], rng)
        values = {name: each.refreshed(state.members[name], atoms[name], rng) for name, each in self.emissions.items()}
        ordered = select_atoms(self._split(atoms["own"]), order)
        weights, base, drawn = self._passes(state.path, values["own"], weights, _flat(state.base), ordered, rng)
        atoms["own"] = self._pooled(drawn)
        regimes = Regimes(self._by_chain(weights), self._by_chain(base), state.log_transitions, atoms)
        fused_names = partial(fused.transitions_and_names, self)
        log_transitions, names = fuse(self.transitions_and_names, fused_names, state.path, rng, state.path, regimes)
        weights, base, log_transitions, atoms = renamed(regimes._replace(log_transitions=log_transitions), names)

        # The path is drawn with the labels and missing values integrated out, and then picks among their draws.
        offers, log_likelihoods = self._offers(values, weights, atoms, rng)
        path = self._path(log_likelihoods, log_transitions, rng)
        members = {name: each.take(offers[name], path, atoms[name]) for name, each in self.emissions.items()}
        rates = {move: rate.view(len(path), -1).mean(1) for move, rate in acceptance.items()}
        return State(weights, base, log_transitions, atoms, path, members), rates

    def transitions_and_names(self, path: Tensor, regimes: Regimes, rng: Generator) -> tuple[Tensor, Tensor]:
        log_transitions = draws.log_dirichlet(self.transitions + self._moves(path), rng)
        return log_transitions, self.swap_names(regimes._replace(log_transitions=log_transitions), rng)

    def swap_names(self, regimes: Regimes, rng: Generator) -> Tensor:
        """Metropolis on which regime is which. With the path integrated out, only the priors feel it.

        Returns the old regime of each new one.
        """
        place = in_place(regimes.log_transitions)
        if not len(self.pairs):
            return place
        chosen = (len(self.pairs) * draws.uniform(regimes.log_transitions[:, 0, 0], rng)).long()
        first, second = self.pairs[chosen, :1], self.pairs[chosen, 1:]
        order = torch.where(place == first, second, torch.where(place == second, first, place))
        before, after = self._log_names(concatenate([regimes, renamed(regimes, order)], 0)).chunk(2)
        return torch.where(accepts(after - before, rng)[:, None], order, place)

    def _log_names(self, regimes: Regimes) -> Tensor:
        """The terms of the log prior in which the regimes differ."""
        hyper = _flat(regimes.base).hyper
        no_means = hyper.intercept[:, None, None][:, :, :0]
        total = self._by_chain(self.means_prior.log_prior(hyper, no_means)).sum(1)
        total = total + torch.where(self.transitions > 0, self.transitions * regimes.log_transitions, 0).sum((1, 2))
        return total + self.external.log_means(regimes.atoms["external"]) if self.external else total

    def record(self, state: State) -> Named:
        counts, weights = self._by_regime(state.members["own"]).counts, _flat(state.weights)
        record = weights.parameters | self.family.record(_flat(state.base), self._split(state.atoms["own"]))
        record |= {
            "clusters": counts.clamp(max=1).sum(1),
            "leftover_weight": self.weights.leftover(weights, counts),
            "log_weights": weights.log_weights,
        }
        record = self._by_chain(record) | {
            "transitions": state.log_transitions.exp(),
            "path": state.path.to(torch.int8),
        }
        if external := state.atoms.get("external"):
            record |= {
                "external_means": external["means"],
                "external_covariances": covariance_of(external["whitening"]),
            }
        return record

    def log_joint(self, state: State) -> Tensor:
        """Up to a constant. Like the sticks, the transition probabilities enter on the log scale."""
        own, weights = self._by_regime(state.members["own"]), _flat(state.weights)
        each = (own.counts * weights.log_weights).sum(1) + self.weights.log_prior(weights)
        each = each + self.family.log_joint(_flat(state.base), self._split(state.atoms["own"]), own)
        powers = self.transitions + self._moves(state.path)
        total = self._by_chain(each).sum(1) + torch.where(powers > 0, powers * state.log_transitions, 0).sum((1, 2))
        if self.external:
            total = total + self.external.log_joint(state.atoms["external"], state.members["external"])
        return total

    def _offers(
        self, values: Named, weights: WeightState, atoms: dict[str, Named], rng: Generator
    ) -> tuple[dict[str, Offer], Tensor]:
        """With the log likelihood of each period in each regime."""
        offers = {
            name: each.offers(values[name], self._log_weights(weights, name), atoms[name], rng)
            for name, each in self.emissions.items()
        }
        log_likelihoods = [each.by_period(offers[name], self.periods) for name, each in self.emissions.items()]
        return offers, sum(log_likelihoods[1:], log_likelihoods[0])

    def _tried(self, state: State, rng: Generator) -> tuple[State, Tensor]:
        """After a trial, with the log likelihood summed over its second half."""
        total = torch.zeros_like(state.log_transitions[:, 0, 0])
        for sweep in range(TRIAL_SWEEPS):
            state, _ = self.sweep(state, rng)
            if sweep >= TRIAL_SWEEPS // 2:
                values = {name: members.values for name, members in state.members.items()}
                _, log_likelihoods = self._offers(values, state.weights, state.atoms, rng)
                total = total + log_sum_over_paths(log_likelihoods, state.log_transitions)
        return state, total

    def _passes(
        self, path: Tensor, values: Tensor, weights: WeightState, base: NormalBase, atoms: Named, rng: Generator
    ) -> tuple[WeightState, NormalBase, Named]:
        """Updates of each regime's mixture, on the rows that are in it."""
        regimes = torch.arange(len(self.transitions), device=path.device)[:, None]
        outside = path[:, None, self.emissions["own"].period] != regimes
        own_first = values[:, None].take_along_dim(outside.argsort(dim=2, stable=True)[:, :, None], 3).flatten(0, 1)
        covariances, means = self.family.covariances, self.means_prior
        rate = (covariances.scale_df / covariances.scale_mean).diag_embed()[None]
        prior = Hyperpriors(
            covariances.df,
            covariances.scale_df,
            rate,
            self.weights.conjugate_prior,
            means.innovation_df,
            *means.by_mixture(len(own_first)),
        )
        start = StaticPassState(
            weights.log_weights,
            atoms["means"],
            atoms["whitening"],
            base.scale,
            *self.weights.for_ops(weights),
            base.hyper.intercept,
            base.hyper.whitening,
        )
        keys, lengths = new_key(own_first, rng, self.passes, KEYS_PER_PASS), (~outside).sum(2).flatten()
        end = static_passes(keys, own_first, lengths, start, prior)
        parameters = {"concentration": end.b[:, 0]} if prior.concentration else weights.parameters
        weights = WeightState(parameters, end.log_weights, end.log_weights[:, -1])
        hyper = replace(base.hyper, intercept=end.centre, whitening=end.spread)
        return weights, NormalBase(hyper, end.scale), {"means": end.means, "whitening": end.whitening}

    def _path(self, log_likelihoods: Tensor, log_transitions: Tensor, rng: Generator) -> Tensor:
        uniform = torch.zeros_like(log_transitions[:, 0])
        return draw_regime_path(log_likelihoods, uniform, log_transitions, new_key(uniform, rng))

    def _moves(self, path: Tensor) -> Tensor:
        visits = one_hot(path, len(self.transitions)).to(self.transitions.dtype)
        return visits[:, :-1].mT @ visits[:, 1:]

    @staticmethod
    def _log_weights(weights: WeightState, name: str) -> Tensor:
        return weights.log_masses.log_softmax(2) if name == "own" else torch.zeros_like(weights.edge)[..., None]

    def _by_chain(self, record: Record) -> Record:
        """From (chain × regime, ...) to (chain, regime, ...)."""
        return map_tensors(lambda tensor: tensor.unflatten(0, (-1, len(self.transitions))), record)

    def _split(self, named: Named) -> Named:
        """From (chain, regime × component, ...) to (chain × regime, component, ...)."""
        return {name: tensor.reshape(-1, self.weights.level, *tensor.shape[2:]) for name, tensor in named.items()}

    def _pooled(self, named: Named) -> Named:
        """The inverse of `_split`."""
        width = len(self.transitions) * self.weights.level
        return {name: tensor.reshape(-1, width, *tensor.shape[2:]) for name, tensor in named.items()}

    def _by_regime(self, members: Members) -> Members:
        """The sums alone are split, as only they are read."""
        counts = members.counts.reshape(-1, self.weights.level)
        return Members(members.values, members.labels, counts, self._split(members.statistics))


def renamed(regimes: Regimes, order: Tensor) -> Regimes:
    """order: the old regime of each new one, (chain, regime)."""
    chain = torch.arange(len(order), device=order.device)[:, None]

    def reordered(tensor: Tensor) -> Tensor:
        return tensor.unflatten(1, (order.shape[1], -1))[chain, order].flatten(1, 2)

    moved = map_tensors(reordered, regimes)
    return moved._replace(log_transitions=reordered(moved.log_transitions.mT).mT)


def _flat(record: Record) -> Record:
    return map_tensors(lambda tensor: tensor.flatten(0, 1), record)
