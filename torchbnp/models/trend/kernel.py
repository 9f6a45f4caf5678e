"""The sampler. The increments' components are narrow, so the trend moves in ways that their prior hardly feels."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchbnp.base.named import Named
from torchbnp.distributions import draws
from torchbnp.distributions.metropolis import accepts, choose, tuned
from torchbnp.models.trend import fused
from torchbnp.ops.passes.fusion.reference import fuse, repeated
from torchbnp.ops.primitives.sums.reference import run_sums, running_sums
from torchbnp.weights.base import in_place
from torchbnp.zero_mean.base import ZeroMeanLaw, ZeroMeanState
from torchbnp.zero_mean.centred import CentredLaw
from torchbnp.zero_mean.fused_centred import can_fuse
from torchbnp.zero_mean.growing import ZeroMeanKernel
from torchbnp.zero_mean.stationary import StationaryLaw

REVERSED_SPANS, LIFTED_SPANS, REDRAWN_SPANS = (2, 5), (2, 3, 8), (12, 60)
WHOLE_MOVES = ("level", "drift", "location", "roughness")
TUNED = (*WHOLE_MOVES, *(f"span_{span}" for span in REDRAWN_SPANS), "gaps")
TARGET_ACCEPTANCE = 0.35
RELABELLINGS, MOST_RELABELLED = 3, 30
RENEWALS = 3  # of each mixture


@dataclass(frozen=True)
class State:
    trend: Tensor  # less the stationary mixture's mean: (chain, period)
    noise: Tensor  # the stationary process; where the series is observed, it is the rest
    increments: ZeroMeanState
    stationary: ZeroMeanState
    log_steps: Named  # (chain,)


class Path(NamedTuple):
    trend: Tensor
    noise: Tensor
    terms: Tensor  # of the log density of the noise and of the trend's start, by step: (chain, period − 1)


@dataclass(frozen=True)
class TrendKernel(ZeroMeanKernel):
    response: Tensor  # zero in the gaps: (1 or chain, period)
    observed: Tensor  # (period,)
    gaps: int
    increments: CentredLaw
    stationary: StationaryLaw
    start_sd: float

    @property
    def laws(self) -> dict[str, ZeroMeanLaw]:
        return {"increments": self.increments, "stationary": self.stationary}

    def sample_prior(self, chains: int, rng: Generator) -> State:
        increments, stationary = self.increments.sample_prior(chains, rng), self.stationary.sample_prior(chains, rng)
        steps = increments.simulate(len(self.observed) - 1, rng)[:, 0]
        trend = torch.cat([self.start_sd * draws.normal(steps[:, :1], rng) - stationary.mean, steps], 1).cumsum(1)
        log_steps = {name: torch.zeros_like(trend[:, 0]) for name in TUNED}
        return State(
            trend, self.stationary.simulate(stationary, trend.shape[1], rng), increments, stationary, log_steps
        )

    def simulate(self, state: State, rng: Generator) -> tuple[Self, State]:
        noise = self.stationary.simulate(state.stationary, len(self.observed), rng)
        state = self.absorb(state, replace(state, noise=noise), {}, rng)
        return replace(self, response=self.observed * (state.trend + noise)), state

    def initial_state(self, chains: int, rng: Generator) -> State:
        """Each chain starts from a smooth of the series, over its own span."""
        place, seen = torch.arange(len(self.observed), device=self.response.device), self.observed.double()
        spans = (4 * 5 ** draws.uniform(self.response, rng, (chains, 1))).long()
        low, high = (place - spans).clamp(min=0), (place + spans + 1).clamp(max=len(place))
        totals, counts = (pad(each.cumsum(0), (1, 0)) for each in (self.response[0], seen))
        trend = (totals[high] - totals[low]) / (counts[high] - counts[low] + 1)
        noise = torch.where(self.observed, self.response - trend, 0.5 * draws.normal(trend, rng))
        log_steps = {name: torch.zeros_like(trend[:, 0]) for name in TUNED}
        return State(trend, noise, self.increments.start(chains, rng), self.stationary.start(chains, rng), log_steps)

    @property
    def is_repeatable(self) -> bool:
        return can_fuse(self.increments) and can_fuse(self.stationary)

    def sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        return self.repeat(state, 1, rng) if self.is_repeatable else self.plain_sweep(state, rng)

    def repeat(self, state: State, sweeps: int, rng: Generator) -> tuple[State, Named]:
        return fuse(partial(repeated, self.plain_sweep), self._fused_sweeps, state.trend, rng, state, sweeps)

    def _fused_sweeps(self, key: Tensor, state: State, sweeps: int) -> tuple[State, Named]:
        names = (*WHOLE_MOVES, *(f"span_{span}" for span in REDRAWN_SPANS), "gaps")
        spans = REVERSED_SPANS, LIFTED_SPANS, REDRAWN_SPANS
        return fused.sweeps(key, self, state, sweeps, spans, names, (RELABELLINGS, MOST_RELABELLED), RENEWALS)

    def plain_sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        """The noise's mixture; the trend by windows; the increments' mixture; then the trend with that mixture."""
        stationary, path = state.stationary, self._path(state.stationary, state.trend, state.noise)
        for _ in range(RENEWALS):
            stationary, path = self.renew_stationary(stationary, path, rng)
        pull = partial(self._log_start, state.trend)
        zero = torch.zeros_like(state.trend[:, 0])
        stationary = self.stationary.update_process(stationary, state.noise, pull, rng)
        stationary, amount = self.stationary.slide(stationary, torch.ones_like(stationary.counts), zero, zero, rng)
        path = self._path(stationary, state.trend - amount[:, None], state.noise + amount[:, None])
        steps = {name: value.exp()[:, None] for name, value in state.log_steps.items()}
        rates = {}
        for span in REVERSED_SPANS:
            path = self.reverse(stationary, path, span, rng)
        for span in LIFTED_SPANS:
            path = self.lift(stationary, state.increments, path, span, rng)
        if self.gaps:
            path, rates["gaps"] = self.fill_gaps(stationary, path, steps["gaps"], rng)
        increments, labels = self.increments.update(state.increments, path.trend.diff()[:, None], rng)
        for span in REDRAWN_SPANS:
            name = f"span_{span}"
            path, rates[name] = self.redraw(stationary, increments, labels, path, span, steps[name], rng)
        for name in WHOLE_MOVES:
            path, increments, rates[name] = self.move_whole(
                stationary, increments, labels, path, name, steps[name], rng
            )
        for _ in range(RELABELLINGS):
            path, increments, labels = self.relabel(stationary, increments, labels, path, rng)
        for _ in range(RENEWALS):
            path, increments = self.rescale(stationary, increments, path, rng)
            path, increments, labels = self.renew_increments(stationary, increments, labels, path, rng)
        return State(path.trend, path.noise, increments, stationary, state.log_steps), rates

    def reverse(self, stationary: ZeroMeanState, path: Path, span: int, rng: Generator) -> Path:
        """Reverse the increments within each window. Their prior is the same, and a jump changes its date."""
        steps, (number, start) = path.trend.diff(), _windows(path.terms, span, rng)
        place, last = torch.arange(steps.shape[1], device=steps.device), steps.shape[1] - 1
        mirror = start.clamp(min=0) + (start + span - 1).clamp(max=last) - place
        return self._by_window(stationary, path, steps.gather(1, mirror) - steps, number, rng)[0]

    def lift(self, stationary: ZeroMeanState, increments: ZeroMeanState, path: Path, span: int, rng: Generator) -> Path:
        """Raise or lower the trend inside each window, with the labels of its first and last increments summed out.

        A trend that follows the data closely refuses `relabel`, which moves all of it.
        """
        steps = path.trend.diff()
        number, start = _windows(path.terms, span, rng)
        place = torch.arange(steps.shape[1], device=steps.device) - start
        spread = (torch.logaddexp(increments.hyper["within"], increments.hyper["between"]) / 2).exp()[:, None]
        heights = spread * 8 ** -draws.uniform(steps, rng) * 2 * draws.normal(steps, rng)
        change = heights.gather(1, number) * ((place == 0).double() - (place == span - 1).double())
        before, after = increments.log_densities(torch.cat([steps, steps + change], 1)[:, None]).chunk(2, 1)
        return self._by_window(stationary, path, change, number, rng, after - before)[0]

    def redraw(
        self,
        stationary: ZeroMeanState,
        increments: ZeroMeanState,
        labels: Tensor,
        path: Path,
        span: int,
        step: Tensor,
        rng: Generator,
    ) -> tuple[Path, Tensor]:
        """Turn the increments' deviations from their components towards new ones, but keep each inner window's sum."""
        number, _ = _windows(path.terms, span, rng)
        deviations = path.trend.diff() - increments.means[..., 0].gather(1, labels)
        fresh, angle = draws.normal(deviations, rng) / increments.whitening[:, 0, 0], step.atan()
        change = (angle.cos() - 1) * deviations + angle.sin() * fresh
        inner = (number > 0) & (number < number[:, -1:])
        change = change - inner * _window_sums(change, number).gather(1, number) / span
        return self._by_window(stationary, path, change, number, rng)

    def move_whole(
        self,
        stationary: ZeroMeanState,
        increments: ZeroMeanState,
        labels: Tensor,
        path: Path,
        name: str,
        step: Tensor,
        rng: Generator,
    ) -> tuple[Path, ZeroMeanState, Tensor]:
        """Change a parameter of the increments, and carry the trend along with its deviations held.

        After a change of one component's `location` or of the `roughness`, the level and drift keep their fitted line.
        """
        means, within, between = increments.means[..., 0], increments.hyper["within"], increments.hyper["between"]
        periods, occupied = path.trend.shape[1], increments.counts.clamp(max=1)
        time = torch.arange(periods, device=means.device) - (periods - 1) / 2
        amount = step * draws.normal(step, rng)
        moved, rougher, gain = 0 * means, 0 * within, 0 * within
        if name == "level":
            change = (amount / periods**0.5).expand(-1, periods)
        elif name == "drift":
            moved = occupied * amount / periods**1.5
            change = time * amount / periods**1.5
        else:
            if name == "location":
                chosen = draws.categorical(occupied.log(), 1, rng)
                moved = (in_place(means) == chosen) * amount / (increments.counts.gather(1, chosen) * periods).sqrt()
                change = moved.gather(1, labels)
            else:
                rougher = amount[:, 0]
                change = (amount / 2).expm1() * (path.trend.diff() - means.gather(1, labels))
                gain = self.increments.log_hyperprior(within + rougher, between) - self.increments.log_hyperprior(
                    within, between
                )
            change, slope = _about_line(change)
            moved = moved - occupied * slope
        new = self._shifted(stationary, path, change)
        gain = gain - (moved * (means + moved / 2)).sum(1) / between.exp()
        accepted = accepts(gain + (new.terms - path.terms).sum(1), rng)
        means, within = means + accepted[:, None] * moved, within + accepted * rougher
        increments = self.increments.rebuilt(increments, means, within, between)
        return choose(accepted, new, path), increments, accepted.double()

    def rescale(
        self, stationary: ZeroMeanState, increments: ZeroMeanState, path: Path, rng: Generator
    ) -> tuple[Path, ZeroMeanState]:
        """Stretch the trend about its fitted line, and the increments' whole distribution with it.

        Every direction but the line's slope is stretched, so the Jacobian is one factor short of the priors' constants.
        """
        means, within, between = increments.means[..., 0], increments.hyper["within"], increments.hyper["between"]
        log_factor = draws.normal(within, rng) / 2
        change, slope = _about_line(log_factor.expm1()[:, None] * path.trend.diff())
        new = self._shifted(stationary, path, change)
        stretched = log_factor.exp()[:, None] * means - increments.counts.clamp(max=1) * slope
        wider, log_hyperprior = (within + 2 * log_factor, between + 2 * log_factor), self.increments.log_hyperprior
        gain = log_hyperprior(*wider) - log_hyperprior(within, between) - log_factor
        gain = gain + (means.square().sum(1) / between.exp() - stretched.square().sum(1) / wider[1].exp()) / 2
        accepted = accepts(gain + (new.terms - path.terms).sum(1), rng)
        proposed = self.increments.rebuilt(increments, stretched, *wider)
        return choose(accepted, new, path), choose(accepted, proposed, increments)

    def relabel(
        self, stationary: ZeroMeanState, increments: ZeroMeanState, labels: Tensor, path: Path, rng: Generator
    ) -> tuple[Path, ZeroMeanState, Tensor]:
        """Draw some increments' components from their prior, and carry the trend along with its fitted line held.

        Given the trend, an increment cannot leave its narrow component. This is how a jump appears and vanishes.
        """
        means, steps = increments.means[..., 0], labels.shape[1]
        share = MOST_RELABELLED ** draws.uniform(means[:, :1], rng) / steps
        fresh = draws.categorical(increments.weights.log_masses, steps, rng)
        proposed = torch.where(draws.uniform(path.terms, rng) < share, fresh, labels)
        change, slope = _about_line(means.gather(1, proposed) - means.gather(1, labels))
        new = self._shifted(stationary, path, change)
        gain = (slope * (means - slope / 2)).sum(1) / increments.hyper["between"].exp()
        accepted = accepts(gain + (new.terms - path.terms).sum(1), rng)
        labels, means = torch.where(accepted[:, None], proposed, labels), means - accepted[:, None] * slope
        counts = increments.sums(labels, torch.ones_like(path.terms))
        return choose(accepted, new, path), replace(increments, means=means[..., None], counts=counts), labels

    def renew_stationary(self, stationary: ZeroMeanState, path: Path, rng: Generator) -> tuple[ZeroMeanState, Path]:
        """Propose nearly the whole mixture from its prior, with the labels summed out.

        Given the labels, a light component's weight takes about as many sweeps to change as there are periods.
        """
        proposed = self.stationary.renewed(stationary, rng)
        new = self._path(proposed, path.trend, path.noise)
        accepted = accepts((new.terms - path.terms).sum(1), rng)
        return choose(accepted, proposed, stationary), choose(accepted, new, path)

    def renew_increments(
        self, stationary: ZeroMeanState, increments: ZeroMeanState, labels: Tensor, path: Path, rng: Generator
    ) -> tuple[Path, ZeroMeanState, Tensor]:
        """Propose the weights, labels and means from their prior, and carry the trend along with its fitted line held.

        The means add gᵀm to that line's slope, where g_k is the leverage of component k's increments. The new means are
        drawn given that sum, so the ratio has its prior density, N(0, |g|² (1 − a)σ²), under the new and old labels.
        """
        means, variance, steps = increments.means[..., 0], increments.hyper["between"].exp(), labels.shape[1]
        weights = self.increments.weights.renewed(increments.weights, rng)
        proposed = draws.categorical(weights.log_masses, steps, rng)
        place = torch.arange(1, steps + 1, dtype=means.dtype, device=means.device)
        leverages = (6 * place * (steps + 1 - place) / (steps * (steps + 1) * (steps + 2))).expand_as(labels)
        old_shares, new_shares = increments.sums(labels, leverages), increments.sums(proposed, leverages)
        old_square, new_square = old_shares.square().sum(1), new_shares.square().sum(1)
        slope = (old_shares * means).sum(1)
        fresh = variance.sqrt()[:, None] * draws.normal(means, rng)
        fresh = fresh + new_shares * ((slope - (new_shares * fresh).sum(1)) / new_square)[:, None]

        new = self._shifted(stationary, path, _about_line(fresh.gather(1, proposed) - means.gather(1, labels))[0])
        gain = ((old_square / new_square).log() + slope**2 / variance * (1 / old_square - 1 / new_square)) / 2
        accepted = accepts(gain + (new.terms - path.terms).sum(1), rng)
        counts = increments.sums(proposed, torch.ones_like(path.terms))
        renewed = replace(increments, weights=weights, means=fresh[..., None], counts=counts)
        labels = torch.where(accepted[:, None], proposed, labels)
        return choose(accepted, new, path), choose(accepted, renewed, increments), labels

    def fill_gaps(self, stationary: ZeroMeanState, path: Path, step: Tensor, rng: Generator) -> tuple[Path, Tensor]:
        """Walk the noise at the even gaps, and then at the odd ones."""
        place, moves = torch.arange(len(self.observed), device=step.device), 0 * step[:, 0]
        for parity in range(2):
            moving = ~self.observed & (place % 2 == parity)
            noise = path.noise + moving * step * draws.normal(path.noise, rng)
            gain = self._path(stationary, path.trend, noise).terms - path.terms
            accepted = accepts(pad(gain, (0, 1)) + pad(gain, (1, 0)), rng) & moving
            path, moves = (
                self._path(stationary, path.trend, torch.where(accepted, noise, path.noise)),
                moves + accepted.sum(1),
            )
        return path, moves / (~self.observed).sum()

    def tune(self, state: State, acceptance: Named, gain: float) -> State:
        steps = {name: tuned(state.log_steps[name], rate, TARGET_ACCEPTANCE, gain) for name, rate in acceptance.items()}
        return replace(state, log_steps=state.log_steps | {name: step.clamp(max=4) for name, step in steps.items()})

    def record(self, state: State) -> Named:
        """The increments keep their mean, which is the trend's drift."""
        offset = self.stationary.offset(state.stationary)
        record = self.record_laws(state) | {"increments_means": state.increments.means}
        return {"trend": state.trend + offset, "noise": state.noise - offset} | record

    def log_joint(self, state: State) -> Tensor:
        return self.log_laws(state)

    def log_likelihood(self, state: State) -> Tensor:
        steps = state.increments.log_densities(state.trend.diff()[:, None])
        return (steps + self._path(state.stationary, state.trend, state.noise).terms).sum(1)

    def absorb(self, state: State, running: State, added: Named, rng: Generator) -> State:
        increments, _ = running.increments.draw_labels(running.trend.diff()[:, None], rng)
        stationary, _ = self.stationary.draw_labels(running.stationary, running.noise, rng)
        return replace(running, increments=increments, stationary=stationary)

    def _path(self, stationary: ZeroMeanState, trend: Tensor, noise: Tensor) -> Path:
        first, terms = self.stationary.log_transitions(stationary, noise)
        terms[:, 0] += first + self._log_start(trend, stationary.mean)[:, 0]
        return Path(trend, noise, terms)

    def _log_start(self, trend: Tensor, offset: Tensor) -> Tensor:
        return -(trend[:, :1] + offset).square() / (2 * self.start_sd**2)

    def _shifted(self, stationary: ZeroMeanState, path: Path, change: Tensor) -> Path:
        trend = path.trend + change
        return self._path(stationary, trend, torch.where(self.observed, self.response - trend, path.noise))

    def _by_window(
        self, stationary: ZeroMeanState, path: Path, change: Tensor, number: Tensor, rng: Generator,
        prior_gain: Tensor | float = 0,
    ) -> tuple[Path, Tensor]:  # fmt: skip
        """Accept each window's change of increments on its own. The first is anchored at its right end."""

        def summed(steps: Tensor) -> Tensor:
            return pad(running_sums(steps, 1, True), (1, 0)) - (steps * (number == 0)).sum(1, True)

        new = self._shifted(stationary, path, summed(change))
        accepted = accepts(_window_sums(new.terms - path.terms + prior_gain, number), rng).gather(1, number)
        trend = path.trend + summed(change * accepted)
        noise = torch.where(self.observed, self.response - trend, path.noise)
        return Path(trend, noise, torch.where(accepted, new.terms, path.terms)), accepted.double().mean(1)


def _about_line(steps: Tensor) -> tuple[Tensor, Tensor]:
    """The path with these increments, less its least-squares line; and that line's slope."""
    path = pad(running_sums(steps, 1, True), (1, 0))
    time = torch.arange(path.shape[1], device=path.device) - steps.shape[1] / 2
    slope = (path * time).sum(1, True) / time.square().sum()
    return path - path.mean(1, True) - slope * time, slope


def _windows(like: Tensor, span: int, rng: Generator) -> tuple[Tensor, Tensor]:
    """The number of each step's window, and where that starts, under a random offset."""
    offset = (span * draws.uniform(like[:, :1], rng)).long()
    number = (torch.arange(like.shape[1], device=like.device) + offset) // span
    return number, number * span - offset


def _window_sums(terms: Tensor, number: Tensor) -> Tensor:
    return run_sums(terms, number, terms.shape[1])
