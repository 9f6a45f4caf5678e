"""A whole regression, as one or more `RegressionKernel`s that take turns, and perhaps `Errors` beside them.

Factorising two large crossed factors together costs the cube of the smaller. So each has a `Part` of its own, in which
the other is an offset. Every part also has all the small terms, the intercept among them, and that is what keeps such a
scan mixing as the design grows (Papaspiliopoulos, Roberts and Zanella 2020).
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor

from torchbnp.base.kernel import Kernel
from torchbnp.base.named import Named
from torchbnp.ops.passes.fusion.reference import repeated
from torchbnp.regression.errors import Errors
from torchbnp.regression.families.base import Family
from torchbnp.regression.kernel import RegressionKernel, State
from torchbnp.regression.moves import Parameters
from torchbnp.regression.prior import Prior
from torchbnp.regression.terms import Columns, Term, nested_within
from torchbnp.zero_mean.base import ZeroMeanState

MOST_SHARED = 50  # effects of a second factor or series, beyond which it has a part of its own
MANY_ROWS = 5000  # from which a sweep costs more than a look at the scalars


class Places(NamedTuple):
    """Where a part's entries stand along one axis of a parameter."""

    axis: int
    own: Tensor  # among the whole's
    whole: Tensor  # of the whole's entries, among those and then the part's

    @classmethod
    def of(cls, axis: int, own: Iterable[int], size: int) -> "Places":
        places = torch.tensor(list(own), dtype=torch.int64)
        whole = torch.arange(size)
        whole[places] = size + torch.arange(len(places))
        return cls(axis, places, whole)


@dataclass(frozen=True)
class Part:
    """A sampler of some of the terms, and the places of its parameters."""

    kernel: RegressionKernel
    places: dict[str, Places]

    @classmethod
    def of(cls, kernel: RegressionKernel, whole: Prior, terms: list[int]) -> "Part":
        mixtures = [term for term in terms if term in whole.mixtures]
        effects, lines = range(len(whole.term)), range(len(whole.carriers))
        places = {
            "effects": Places.of(
                1, (each for term in terms for each in effects[whole.blocks[term].span]), len(effects)
            ),
            "hyper": Places.of(2, terms, len(whole.blocks)),
            "atoms": Places.of(1, (each for term in mixtures for each in lines[whole.lines_of(term)]), len(lines)),
            "log_weights": Places.of(1, map(whole.mixtures.index, mixtures), len(whole.mixtures)),
        }
        return cls(kernel, places)

    def taken(self, whole: Parameters) -> Parameters:
        own = {name: getattr(whole, name).index_select(each.axis, each.own) for name, each in self.places.items()}
        return replace(whole, **own)

    def put_back(self, own: Parameters, whole: Parameters) -> Parameters:
        joined = {
            name: torch.cat([getattr(whole, name), getattr(own, name)], each.axis).index_select(each.axis, each.whole)
            for name, each in self.places.items()
        }
        return replace(own, **joined)

    def of_groups(self, whole: Parameters) -> Tensor:
        """The part of the predictor that it does not share."""
        design = self.kernel.moves.design
        return design.of_groups(whole.effects[:, self.places["effects"].own[design.dense :]])


@dataclass(frozen=True)
class ComposedState:
    parameters: Parameters
    parts: dict[str, State]  # for what each has learnt; their parameters are those of their last turn
    errors: ZeroMeanState | None


@dataclass(frozen=True)
class ComposedKernel(Kernel):
    prior: Prior
    parts: dict[str, Part]
    errors: Errors | None
    is_repeatable: bool = True

    @classmethod
    def of(
        cls, terms: list[Term], columns: Columns, family: Family, offset: Tensor, errors: Errors | None = None,
        most_shared: int = MOST_SHARED,
    ) -> "ComposedKernel":  # fmt: skip
        """terms: with distinct names, and the fixed effects first."""
        prior = Prior.of(terms)
        places = {term.name: place for place, term in enumerate(terms)}
        shared, chains = list(terms), list[list[Term]]()
        while chain := nested_within(shared, columns):
            if chains and sum(term.effects for term in chain) <= most_shared:
                break
            chains.append(chain)
            shared = [term for term in shared if term.name not in {each.name for each in chain}]
        parts = {}
        for number, chain in enumerate(chains or [[]]):
            kernel = RegressionKernel.of([*shared, *chain], columns, family, offset, prior.widest)
            parts[f"part_{number + 1}"] = Part.of(kernel, prior, [places[term.name] for term in [*shared, *chain]])
        return cls(prior, parts, errors, is_repeatable=len(parts) == 1 and errors is None)

    @property
    def is_judged_early(self) -> bool:
        """A mixture may have modes that take longer to show."""
        has_mixture = bool(self.prior.mixtures or (self.errors and self.errors.law))
        return self._first.kernel.moves.design.rows >= MANY_ROWS and not has_mixture

    @property
    def family(self) -> Family:
        return self._first.kernel.moves.family

    def predictor(self, now: Parameters) -> Tensor:
        first, *others = self.parts.values()
        return sum((part.of_groups(now) for part in others), first.kernel.moves.predictor(first.taken(now).effects))

    def sample_prior(self, chains: int, rng: Generator) -> ComposedState:
        mix = self.errors.law.sample_prior(chains, rng) if self.errors and self.errors.law else None
        now = self.prior_parameters(chains, rng)
        return self._untuned(self.errors.with_spread(now, mix) if self.errors else now, mix)

    def prior_parameters(self, chains: int, rng: Generator) -> Parameters:
        hyper = self.prior.sample_hyper(chains, rng)
        atoms, log_weights = self.prior.sample_mixtures(hyper, rng)
        effects = self.prior.sample_effects(hyper, atoms, log_weights, rng)
        return Parameters(effects, hyper, self.family.sample_gaps(chains, rng), atoms, log_weights, 0 * effects[:, 0])

    def simulate(self, state: ComposedState, rng: Generator) -> tuple[Self, ComposedState]:
        now, errors = state.parameters, self.errors
        if errors:
            errors, values = errors.simulate(now, state.errors, self.predictor(now), rng)
            family = replace(self.family, lines=torch.stack([values, torch.ones_like(values)], 1))
        else:
            family = self.family.simulate(self.predictor(now), now.gaps, rng)
        parts = {
            name: replace(part, kernel=replace(part.kernel, moves=replace(part.kernel.moves, family=family)))
            for name, part in self.parts.items()
        }
        observing = replace(self, parts=parts, errors=errors)
        return observing, observing._untuned(now, state.errors)

    def initial_state(self, chains: int, rng: Generator) -> ComposedState:
        """Each part starts as if it were the only one."""
        now = self.prior_parameters(chains, rng)
        states = {name: part.kernel.initial_state(chains, rng) for name, part in self.parts.items()}
        for name, part in self.parts.items():
            now = part.put_back(states[name].parameters, now)
        mix = self.errors.law.start(chains, rng) if self.errors and self.errors.law else None
        return ComposedState(self.errors.with_spread(now, mix) if self.errors else now, states, mix)

    def sweep(self, state: ComposedState, rng: Generator) -> tuple[ComposedState, Named]:
        return self._take_turns(state, 1, rng)

    def repeat(self, state: ComposedState, sweeps: int, rng: Generator) -> tuple[ComposedState, Named]:
        return self._take_turns(state, sweeps, rng) if self.is_repeatable else repeated(self.sweep, state, sweeps, rng)

    def learn(self, state: ComposedState, sweep: int, sweeps: int) -> ComposedState:
        now, states = state.parameters, {}
        for name, part in self.parts.items():
            own = replace(state.parts[name], parameters=part.taken(now))
            kernel = part.kernel if self.family.is_quadratic else self._beside_others(part, now, None)
            states[name] = kernel.learn(own, sweep, sweeps)
        return replace(state, parts=states)

    def record(self, state: ComposedState) -> Named:
        named = {name: values for name, values in vars(state.parameters).items() if values.numel()}
        del named["log_likelihood"]
        return named | self.record_errors(state)

    def record_errors(self, state: ComposedState) -> Named:
        if not (self.errors and self.errors.law and state.errors):
            return {}
        return {f"errors_{name}": values for name, values in self.errors.law.record(state.errors).items()}

    def log_joint(self, state: ComposedState) -> Tensor:
        now, errors = state.parameters, self.errors
        log_prior = self.prior.log_density(now.hyper, now.effects, now.atoms, now.log_weights)
        if errors and errors.law and state.errors:
            log_prior = log_prior + errors.law.log_prior(state.errors)
        else:
            log_prior = log_prior + self.family.log_gap_prior(now.gaps)
        if errors:
            return log_prior + errors.log_likelihood(now, state.errors, self.family.lines[:, 0], self.predictor(now))
        return log_prior + now.log_likelihood

    @property
    def _first(self) -> Part:
        return next(iter(self.parts.values()))

    def _take_turns(self, state: ComposedState, sweeps: int, rng: Generator) -> tuple[ComposedState, Named]:
        now, mix, offset = state.parameters, state.errors, None
        if self.errors:
            now, mix, offset = self.errors.update(now, mix, self.family.lines[:, 0], self.predictor(now), rng)
        states: dict[str, State] = {}
        rates: Named = {}
        for name, part in self.parts.items():
            own = replace(state.parts[name], parameters=part.taken(now))
            states[name], own_rates = self._beside_others(part, now, offset).repeat(own, sweeps, rng)
            now = part.put_back(states[name].parameters, now)
            rates |= {f"{name}_{move}" if len(self.parts) > 1 else move: rate for move, rate in own_rates.items()}
        return ComposedState(now, states, mix), rates

    def _beside_others(self, part: Part, now: Parameters, offset: Tensor | None) -> RegressionKernel:
        """Its sampler, with all else in its offset."""
        others = [other.of_groups(now) for other in self.parts.values() if other is not part]
        total = sum(others if offset is None else [offset, *others], part.kernel.moves.offset)
        return replace(part.kernel, moves=replace(part.kernel.moves, offset=total))

    def _untuned(self, now: Parameters, mix: ZeroMeanState | None) -> ComposedState:
        now = replace(now, log_likelihood=self.family.log_likelihood(self.predictor(now), now.gaps))
        return ComposedState(
            now, {name: part.kernel.untuned(part.taken(now)) for name, part in self.parts.items()}, mix
        )
