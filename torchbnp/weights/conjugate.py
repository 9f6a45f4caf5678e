"""A Dirichlet process whose update is a few closed-form draws, for models that hold several in one sweep."""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchbnp.distributions import draws
from torchbnp.distributions.scalar_priors import walk
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.primitives.sums.reference import running_sums
from torchbnp.ops.weights.beta_sticks.reference import draw_beta_sticks
from torchbnp.weights.base import WeightState, WeightUpdate, in_place
from torchbnp.weights.sticks import BetaSticks


@dataclass(frozen=True)
class ConjugateSticks(BetaSticks):
    """The truncation is the plain one."""

    def update(self, state: WeightState, counts: Tensor, rng: Generator) -> WeightUpdate:
        """The concentration is drawn with the sticks beyond the last occupied component integrated out."""
        if prior := self._priors.get("concentration"):
            place = in_place(counts)
            broken = (counts.clamp(max=1) * (place + 1)).amax(1).clamp(1, counts.shape[1] - 1)
            log_left = torch.where(place >= broken[:, None], state.log_masses, -torch.inf).logsumexp(1)
            if self.conjugate_prior:
                concentration = self._draw_concentration(broken, log_left, rng)
            else:
                old = state.parameters["concentration"]
                concentration = walk(prior, old, lambda value: broken * value.log() + value * log_left, rng)
            state = WeightState({"concentration": concentration}, state.log_masses, state.edge)
        log_masses, order = draw_beta_sticks(new_key(counts, rng), counts, *self.for_ops(state))
        return WeightUpdate(WeightState(state.parameters, log_masses, log_masses[:, -1]), order, {})

    def propose(self, state: WeightState, counts: Tensor, rng: Generator) -> WeightState:
        """An update that is reversible, so that it can serve as a Metropolis proposal. It keeps the labels."""
        values, _ = self.collapse(state, counts, rng)
        return WeightState(values, *self._draw(values, counts, rng))

    def renewed(self, state: WeightState, rng: Generator) -> WeightState:
        """From the prior, where 1 − v = U^(1 / concentration). A concentration whose prior is not gamma is kept."""
        parameters, nothing = state.parameters, torch.zeros_like(state.edge)
        if self.conjugate_prior:
            parameters = {"concentration": self._draw_concentration(nothing, nothing, rng)}
        concentration = self._value(parameters, "concentration", state.log_masses)
        log_left = draws.uniform(state.log_masses[:, 1:], rng).log() / concentration
        log_masses = pad(running_sums(log_left, 1), (1, 0)) + pad((-log_left.expm1()).log(), (0, 1))
        return WeightState(parameters, log_masses, log_masses[:, -1])

    def swap(self, state: WeightState, rng: Generator) -> tuple[WeightState, Tensor]:
        """Neighbours change places with their weights, which only the sticks' prior feels. Also returns the order."""
        masses, place = state.log_masses, in_place(state.log_masses)
        uniform, last = draws.uniform(masses, rng), masses.shape[1] - 1
        partner = (place + 1 - 2 * ((place + (uniform[:, -1:] < 0.5)) % 2)).clamp(0, last)
        first, second = torch.minimum(place, partner), torch.maximum(place, partner)
        beyond = masses.flip(1).logcumsumexp(1).flip(1).gather(1, (second + 1).clamp(max=last))
        gain = torch.logaddexp(beyond, masses.gather(1, second)) - torch.logaddexp(beyond, masses.gather(1, first))
        order = torch.where((uniform.gather(1, first).log() < gain) & (second < last), partner, place)
        return WeightState(state.parameters, masses.gather(1, order), state.edge), order
