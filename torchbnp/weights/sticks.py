"""Stick-breaking weights: v_k ~ Beta(a_k, b_k), or one v for all. The edge is the log of what the sticks leave.

The plain truncation gives that remainder to the last component. The renormalised one (Griffin, equation 4) discards
it, as if draws that fell there were rejected. Given the number z of such rejections the sticks are beta again.
"""

from dataclasses import dataclass
from typing import TypeGuard, cast

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchbnp.base.named import Named
from torchbnp.distributions import draws
from torchbnp.distributions.fused import can_fuse, numbers_of
from torchbnp.distributions.settings import GammaPrior
from torchbnp.ops.passes.fusion.reference import fuse
from torchbnp.ops.primitives.sums.reference import running_sums
from torchbnp.ops.runtime.constants import constant
from torchbnp.ops.runtime.shares import launch_chains
from torchbnp.ops.weights.dirichlet_sticks.reference import Pieces
from torchbnp.ops.weights.stick_terms.reference import LOG_HUGE, log_rising, stick_terms
from torchbnp.weights import fused
from torchbnp.weights.base import TruncatedWeights, WeightState, WeightUpdate, in_place


@dataclass(frozen=True)
class BetaSticks(TruncatedWeights):
    """With `a` and `b` as parameters, or else the Pitman–Yor `concentration` and `discount`.

    The latent `rejections` is log(z + U), whose uniform U lets a random walk move the whole number z. With a
    discount near 1, z passes the largest float, so it is only ever held as a log.
    """

    renormalised: bool

    @property
    def has_catch_all(self) -> bool:
        return not self.renormalised

    def update(self, state: WeightState, counts: Tensor, rng: Generator) -> WeightUpdate:
        if self.is_fusable:
            return fuse(super().update, self._fused_update, counts, rng, state, counts)
        return super().update(state, counts, rng)

    @property
    def is_fusable(self) -> bool:
        is_pitman_yor = type(self) is BetaSticks and list(self.parameters) == ["concentration", "discount"]
        return is_pitman_yor and all(map(can_fuse, self.parameters.values()))

    def packed(self, state: WeightState, counts: Tensor) -> fused.Packed:
        """For `fused.update_weights`."""
        table = counts.new_empty(len(counts), fused.LINES, counts.shape[1])
        values = counts.new_full((len(counts), 4), -torch.inf)
        table[:, fused.LOG_MASS], table[:, fused.COUNT], values[:, fused.EDGE] = state.log_masses, counts, state.edge
        for place, name in enumerate(self.parameters):
            values[:, place] = self._value(state.parameters, name, counts)[:, 0]
        priors = constant((tuple(map(numbers_of, self.parameters.values())),), counts.device)  # type: ignore[arg-type]
        order, rates = counts.new_empty(counts.shape, dtype=torch.int64), counts.new_zeros(len(counts), 5)
        return fused.Packed(priors, counts.shape[1] - self.has_catch_all, table, values, order, rates)

    def unpacked(self, packed: fused.Packed) -> WeightUpdate:
        """The acceptances are summed over the kernel's updates."""
        _, _, table, values, order, rates = packed
        parameters = {name: values[:, place] for place, name in enumerate(self.parameters) if name in self._priors}
        moves = [*self.parameters, "rejections", "label_swap", "label_jump"]
        made = {*self._priors, *moves[3:], *(["rejections"] if self._priors and self.renormalised else [])}
        acceptance = {name: rate for name, rate in zip(moves, rates.unbind(1), strict=True) if name in made}
        return WeightUpdate(WeightState(parameters, table[:, fused.LOG_MASS], values[:, fused.EDGE]), order, acceptance)

    def _fused_update(self, key: Tensor, state: WeightState, counts: Tensor) -> WeightUpdate:
        packed = self.packed(state, counts)
        launch_chains(fused.update_kernel, key, packed, size=4 * packed.sticks)
        return self.unpacked(packed)

    def split_gain(self, values: Named, apart: Tensor, joined: Tensor) -> Tensor:
        """Labels matter here, and a split fills the first empty one, so only that one can be merged away."""
        reversible = apart.gather(1, joined.argmin(1, keepdim=True))[:, 0] > 0
        gain = (self._label_terms(values, apart) - self._label_terms(values, joined)).sum(1)
        return torch.where(reversible, gain, torch.inf)

    @property
    def conjugate_prior(self) -> tuple[float, float] | None:
        """The shape and rate of the concentration's prior, if it is gamma and the process is Dirichlet."""
        prior = self.parameters.get("concentration")
        return (prior.shape, prior.rate) if isinstance(prior, GammaPrior) and self.parameters["discount"] == 0 else None

    def for_ops(self, state: WeightState) -> tuple[Tensor, Tensor]:
        """The shapes of the sticks, each (chain, stick). A catch-all has no stick."""
        like = state.log_masses[:, int(self.has_catch_all) :]
        a, b = self._shapes(state.parameters, _positions(like, like.shape[1]))
        return a.expand_as(like), b.expand_as(like)

    def for_passes(self, state: WeightState, counts: Tensor, rng: Generator) -> tuple[Pieces, Tensor]:
        """A Dirichlet process's fresh rejections, and its concentration, which is drawn if it has a gamma prior.

        Sticks that nothing reaches say nothing about that draw: their hazards × the concentration are held instead.
        """
        latents, edge = self._draw_latents(state, counts, rng), state.edge
        rejections = latents["rejections"].exp().floor() if latents else torch.zeros_like(edge)
        concentration = self._value(state.parameters, "concentration", counts)[:, 0].expand_as(edge)
        if self.conjugate_prior:
            place, sticks = in_place(counts), counts.shape[1] - self.has_catch_all
            reached = torch.where(rejections > 0, sticks, (counts.clamp(max=1) * (place + 1)).amax(1).clamp(max=sticks))
            beyond = state.log_masses.masked_fill((place < reached[:, None]) | (place >= sticks), -torch.inf)
            log_left = torch.logaddexp(beyond.logsumexp(1), edge)
            drawn = self._draw_concentration(reached, log_left, rng)
            edge, concentration = log_left + (edge - log_left) * concentration / drawn, drawn
        return Pieces(state.log_masses, edge, rejections), concentration

    def _draw_concentration(self, sticks: Tensor, log_left: Tensor, rng: Generator) -> Tensor:
        """Given so many sticks, and the log of what they leave."""
        shape, rate = cast(tuple[float, float], self.conjugate_prior)
        return draws.chi_square(2 * (shape + sticks.to(log_left.dtype)), rng) / (2 * (rate - log_left))

    def logits(self, state: WeightState) -> Tensor:
        """(chain, stick)."""
        pieces = torch.cat([state.log_masses, state.edge[:, None]], 1) if self.renormalised else state.log_masses
        return pieces[:, :-1] - pieces[:, 1:].flip(1).logcumsumexp(1).flip(1)

    def leftover(self, state: WeightState, counts: Tensor) -> Tensor:
        return state.edge.exp()

    def extend(self, parameters: Named, edge: Tensor, level: int, rng: Generator) -> tuple[Tensor, Tensor]:
        position = edge.new_full((len(edge), 1), level - self.has_catch_all)
        log_taken, log_left = self._break(parameters, position, 0 * position, (0 * position).log(), rng)
        return edge[:, None] + log_taken, edge + log_left[:, 0]

    def join(self, state: WeightState, added: Tensor, edge: Tensor) -> tuple[WeightState, Tensor]:
        """A catch-all stays last, and the new components take their weight from it."""
        if self.renormalised:
            return super().join(state, added, edge)
        old, log_masses = state.log_masses.shape[1], torch.cat([state.log_masses[:, :-1], added, edge[:, None]], 1)
        index = in_place(log_masses)
        order = torch.cat([index[:, : old - 1], index[:, old:], index[:, old - 1 : old]], 1)
        return WeightState(state.parameters, log_masses, edge), order

    def _prior_given(self, parameters: Named, like: Tensor, rng: Generator) -> WeightState:
        return WeightState(parameters, *self._draw(parameters, like.expand(-1, self.level), rng))

    def _draw_latents(self, state: WeightState, counts: Tensor, rng: Generator) -> Named:
        """z is negative binomial, drawn as a gamma mixture of Poissons."""
        if not self.renormalised:
            return {}
        log_rate = draws.log_gamma(counts.sum(1), rng) + state.edge - state.log_masses.logsumexp(1)
        rejections = draws.poisson(log_rate.clamp(max=LOG_HUGE).exp(), rng) + draws.uniform(log_rate, rng)
        return {"rejections": torch.where(log_rate < LOG_HUGE, rejections.log(), log_rate)}

    def _walked(self, values: Named) -> list[str]:
        return list(values) if self._priors else []

    def _carried(self, old: Named, new: Named, counts: Tensor) -> Named:
        """A large z follows the prior odds of a rejection so closely that, left behind, it pins the parameters."""
        if "rejections" not in old:
            return {}

        def log_typical(values: Named) -> Tensor:
            a, b = self._shapes(values, _positions(counts, counts.shape[1]))
            return (counts.sum(1) / (a / b).log1p().expand_as(counts).sum(1).expm1()).log1p()

        return {"rejections": old["rejections"] + log_typical(new) - log_typical(old)}

    def _log_marginal(self, values: Named, counts: Tensor) -> Tensor:
        total = self._label_terms(values, counts).sum(1)
        if "rejections" not in values:
            return total
        log_next = torch.nn.functional.softplus(_log_whole(values["rejections"]), threshold=LOG_HUGE)
        return total + values["rejections"] + log_rising(log_next, counts.sum(1) - 1)

    def _draw(self, values: Named, counts: Tensor, rng: Generator) -> tuple[Tensor, Tensor]:
        """Draw v_k ~ Beta(a_k + n_k, b_k + n_{>k} + z), and break the sticks in log space."""
        log_taken, log_left = self._break(values, *self._tallies(values, counts), rng)
        log_reached = pad(running_sums(log_left, 1), (1, 0))
        log_masses = log_reached + pad(log_taken, (0, 1))
        return log_masses[:, : counts.shape[1]], log_reached[:, -1]

    def _log_density(self, state: WeightState) -> Tensor:
        logits, (a, b) = self.logits(state), self.for_ops(state)
        log_taken, log_left = torch.nn.functional.logsigmoid(logits), torch.nn.functional.logsigmoid(-logits)
        return (a * log_taken + b * log_left + (a + b).lgamma() - a.lgamma() - b.lgamma()).sum(1)

    def _reorder(self, values: Named, counts: Tensor, rng: Generator) -> tuple[Tensor, Named]:
        """Label switching: all even or all odd pairs of neighbours, then an occupied component with any other."""
        place, last = in_place(counts), counts.shape[1] - 1
        uniform = draws.uniform(counts, rng, (len(counts), last + 4))
        order, terms, near = self._swap_neighbours(values, counts, uniform)
        first = draws.categorical(counts.gather(1, order).clamp(max=1).log(), 1, rng).clamp(
            max=last
        )  # any, with no rows
        second = (uniform[:, -2:-1] * (last + 1)).long()
        moved = order.gather(1, torch.where(place == first, second, torch.where(place == second, first, place)))
        far = uniform[:, -3].log() < (self._label_terms(values, counts.gather(1, moved)) - terms).sum(1)
        return torch.where(far[:, None], moved, order), {"label_swap": near, "label_jump": far.to(counts.dtype)}

    def _swap_neighbours(self, values: Named, counts: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The order, its `_label_terms` and the acceptance rate. uniform: one for each component, and a last one."""
        place, last = in_place(counts), counts.shape[1] - 1
        partner = (place + 1 - 2 * ((place + (uniform[:, -1:] < 0.5)) % 2)).clamp(0, last)
        terms, swapped_terms = (self._label_terms(values, each) for each in (counts, counts.gather(1, partner)))
        gain = swapped_terms - terms
        swapped = uniform.gather(1, torch.minimum(place, partner)).log() < gain + gain.gather(1, partner)
        order, terms = torch.where(swapped, partner, place), torch.where(swapped, swapped_terms, terms)
        matters = (counts != counts.gather(1, partner)).to(counts.dtype)
        return order, terms, (swapped * matters).sum(1) / matters.sum(1).clamp(min=1)

    def _label_terms(self, values: Named, counts: Tensor) -> Tensor:
        """Each component's term of log p(labels, z). A swap of neighbours changes only their two."""
        position = _positions(counts, counts.shape[1] - self.has_catch_all)
        a, b = (shape.expand(-1, position.shape[1]) for shape in self._shapes(values, position))
        log_rejections = (
            _log_whole(values["rejections"]) if self.renormalised else torch.full_like(counts[:, 0], -torch.inf)
        )
        return pad(stick_terms(counts, a, b, log_rejections), (0, int(self.has_catch_all)))

    def _tallies(self, values: Named, counts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each stick's position from 0, the rows that it takes, and the log of those that pass it, z included."""
        sticks = counts.shape[1] - self.has_catch_all
        log_passed = (counts.sum(1, keepdim=True) - running_sums(counts, 1))[:, :sticks].log()
        if "rejections" in values:
            log_passed = torch.logaddexp(log_passed, _log_whole(values["rejections"])[:, None])
        return _positions(counts, sticks), counts[:, :sticks], log_passed

    def _break(
        self, values: Named, position: Tensor, taken: Tensor, log_passed: Tensor, rng: Generator
    ) -> tuple[Tensor, Tensor]:
        """log v and log(1 − v), for v ~ Beta(a + taken, b + passed)."""
        a, b = self._shapes(values, position)
        log_second = torch.logaddexp(b.log(), log_passed)
        excess = (log_second - 2 * LOG_HUGE).clamp(min=0)  # a gamma variable of so large a shape equals it
        gap = draws.log_gamma(a + taken, rng) - draws.log_gamma((log_second - excess).exp(), rng) - excess
        return torch.nn.functional.logsigmoid(gap), torch.nn.functional.logsigmoid(-gap)

    def _shapes(self, values: Named, position: Tensor) -> tuple[Tensor, Tensor]:
        if "a" in self.parameters:
            a, b = (self._value(values, name, position) for name in "ab")
            return tuple(  # type: ignore[return-value]
                shape if shape.shape[1] == 1 else shape[0, position.long().clamp(max=shape.shape[1] - 1)]
                for shape in (a, b)
            )
        concentration, discount = (self._value(values, name, position) for name in ("concentration", "discount"))
        return 1 - discount, concentration + discount * (position + 1)


@dataclass(frozen=True)
class GeometricSticks(BetaSticks):
    """Every stick equals `probability`, so there is nothing to integrate out."""

    def _draw_latents(self, state: WeightState, counts: Tensor, rng: Generator) -> Named:
        return {}

    def _log_density(self, state: WeightState) -> Tensor:
        return torch.zeros_like(state.edge)

    def _label_terms(self, values: Named, counts: Tensor) -> Tensor:
        log_masses, _ = self._draw(values, counts, None)  # type: ignore[arg-type]
        return counts * log_masses.log_softmax(1)

    def _break(
        self, values: Named, position: Tensor, taken: Tensor, log_passed: Tensor, rng: Generator
    ) -> tuple[Tensor, Tensor]:
        probability = self._value(values, "probability", taken).expand_as(taken)
        return probability.log(), (-probability).log1p()


def is_dirichlet(weights: TruncatedWeights) -> TypeGuard[BetaSticks]:
    return type(weights) is BetaSticks and weights.parameters.get("discount") == 0


def _positions(like: Tensor, sticks: int) -> Tensor:
    return torch.arange(sticks, dtype=like.dtype, device=like.device)[None]


def _log_whole(log_value: Tensor) -> Tensor:
    return torch.where(log_value < LOG_HUGE, log_value.exp().floor().log(), log_value)
