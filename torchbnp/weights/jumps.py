"""Normalised generalised gamma weights: the largest jumps of a process with Lévy density

    η(x) = concentration × x^(−1 − discount) × e^(−x) / Γ(1 − discount).

A discount of 0 gives the Dirichlet process, and ½ the normalised inverse Gaussian. Jumps arrive in decreasing order
as a unit Poisson process in their tail mass ζ(x) = ∫ₓ^∞ η. The edge is the arrival time T at which the truncation
stops, so the jumps kept are independent draws from η / T above L = ζ⁻¹(T), whatever their order.

A latent v ~ Gamma(rows, sum of the jumps) removes the normalising sum. A jump with m rows then integrates out to
I(m) = ∫_L^∞ x^m e^(−vx) η(x) dx. The latent `tilt` is log v.
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.distributions import draws
from torchbnp.ops.primitives.gamma.reference import invert_upper_gamma, log_upper_gamma
from torchbnp.weights.base import TruncatedWeights, WeightState, in_place


@dataclass(frozen=True)
class Jumps(TruncatedWeights):
    def leftover(self, state: WeightState, counts: Tensor) -> Tensor:
        """The expected sum of the jumps below L, as a share of the whole."""
        values, edge = state.parameters, state.edge[:, None]
        discount, concentration = (self._value(values, name, edge) for name in ("discount", "concentration"))
        log_small = (concentration * torch.special.gammainc(1 - discount, self._log_jump(values, edge).exp())).log()
        return (log_small[:, 0] - state.log_masses.logsumexp(1)).sigmoid()

    def _draw_latents(self, state: WeightState, counts: Tensor, rng: Generator) -> Named:
        """Draw the tilt u ~ Gamma(rows, total mass), given which the jumps are independent. It is held as a log."""
        tilt = draws.log_gamma(counts.sum(1), rng) - state.log_masses.logsumexp(1)
        return {"tilt": tilt, "edge": state.edge.log()}

    def _log_density(self, state: WeightState) -> Tensor:
        discount, log_scale = self._levy(state.parameters, state.log_masses)
        each = log_scale - discount * state.log_masses - state.log_masses.exp()
        return torch.where(state.log_masses.isfinite(), each, 0).sum(1) - state.edge

    def _levy(self, values: Named, like: Tensor) -> tuple[Tensor, Tensor]:
        """The discount, and the log of η's constant factor."""
        discount = self._value(values, "discount", like)
        return discount, self._value(values, "concentration", like).log() - (1 - discount).lgamma()

    def _log_jump(self, values: Named, arrival: Tensor) -> Tensor:
        """log ζ⁻¹(arrival), for arrival times (chain, any)."""
        discount, log_scale = self._levy(values, arrival)
        return invert_upper_gamma(-discount, arrival.log() - log_scale)

    def _log_integrals(self, values: Named, counts: Tensor) -> Tensor:
        """log I(m) for each count m."""
        discount, log_scale = self._levy(values, counts)
        log_rate, log_least = self._tilted(values)
        return log_scale + (discount - counts) * log_rate + log_upper_gamma(counts - discount, log_least + log_rate)

    def _draw_jumps(self, values: Named, counts: Tensor, rng: Generator) -> Tensor:
        """Each from Gamma(m − discount, 1 + v) restricted to lie above L, by inversion."""
        shape = counts - self._value(values, "discount", counts)
        log_rate, log_least = self._tilted(values)
        target = log_upper_gamma(shape, log_least + log_rate) + draws.uniform(counts, rng).log()
        return torch.maximum(invert_upper_gamma(shape, target) - log_rate, log_least)

    def _tilted(self, values: Named) -> tuple[Tensor, Tensor]:
        """log(1 + v) and log L, each (chain, 1)."""
        tilt = values["tilt"][:, None]
        return torch.logaddexp(tilt, torch.zeros_like(tilt)), self._log_jump(values, values["edge"].exp()[:, None])


@dataclass(frozen=True)
class FergusonKlass(Jumps):
    """The `level` largest jumps. T is the arrival time of the next one, which makes it Gamma(level + 1)."""

    def extend(self, parameters: Named, edge: Tensor, level: int, rng: Generator) -> tuple[Tensor, Tensor]:
        return self._log_jump(parameters, edge[:, None]), edge - draws.uniform(edge, rng).log()

    def beyond(self, state: WeightState, level: int) -> Tensor:
        return state.log_masses.argsort(1, descending=True).argsort(1) >= level

    def _prior_given(self, parameters: Named, like: Tensor, rng: Generator) -> WeightState:
        edge = draws.log_gamma(like + self.level + 1, rng).exp()
        arrivals = edge * draws.uniform(like, rng, (len(like), self.level))
        return WeightState(parameters, self._log_jump(parameters, arrivals), edge[:, 0])

    def _log_marginal(self, values: Named, counts: Tensor) -> Tensor:
        latents = counts.sum(1) * values["tilt"] + values["edge"] - values["edge"].exp()
        return latents + self._log_integrals(values, counts).sum(1)

    def _draw(self, values: Named, counts: Tensor, rng: Generator) -> tuple[Tensor, Tensor]:
        """Draw each jump given its count and the tilt."""
        return self._draw_jumps(values, counts, rng), values["edge"].exp()


@dataclass(frozen=True)
class CompoundPoisson(Jumps):
    """All jumps that arrive before T = `level`, of which there are Poisson(level), given that there is one.

    They fill the first slots of a tensor wide enough for all but 10⁻¹² of that distribution; the rest hold −∞.
    """

    def extend(self, parameters: Named, edge: Tensor, level: int, rng: Generator) -> tuple[Tensor, Tensor]:
        count = torch.poisson(torch.ones_like(edge), rng)[:, None]
        arrivals = edge[:, None] + draws.uniform(edge, rng, (len(edge), max(1, int(count.max()))))
        return _first(count, self._log_jump(parameters, arrivals)), edge + 1

    def beyond(self, state: WeightState, level: int) -> Tensor:
        return state.log_masses < self._log_jump(state.parameters, torch.full_like(state.edge[:, None], level))

    def join(self, state: WeightState, added: Tensor, edge: Tensor) -> tuple[WeightState, Tensor]:
        log_masses = torch.cat([state.log_masses, added], 1)
        count = log_masses.isfinite().sum(1, keepdim=True)
        slots = torch.arange(max(_slots(float(edge[0])), int(count.max())), device=edge.device)
        order = log_masses.isinf().argsort(dim=1, stable=True)[:, slots.clamp(max=log_masses.shape[1] - 1)]
        return WeightState(state.parameters, _first(count, log_masses.gather(1, order)), edge), order

    def _prior_given(self, parameters: Named, like: Tensor, rng: Generator) -> WeightState:
        edge, slots = like + self.level, _slots(self.level)
        count = 1 + draws.categorical(_log_poisson(edge.log(), slots)[:, 1:], 1, rng)
        arrivals = edge * draws.uniform(like, rng, (len(like), slots))
        return WeightState(parameters, _first(count, self._log_jump(parameters, arrivals)), edge[:, 0])

    def _log_free_labels(self, counts: Tensor) -> Tensor:
        """`_log_marginal` is of the partition already."""
        return torch.zeros_like(counts[:, 0])

    def _walked(self, values: Named) -> list[str]:
        return [name for name in values if name != "edge"]

    def _log_marginal(self, values: Named, counts: Tensor) -> Tensor:
        log_integrals = self._log_integrals(values, torch.nn.functional.pad(counts, (1, 0)))
        occupied = torch.where(counts > 0, log_integrals[:, 1:], 0).sum(1)
        return counts.sum(1) * values["tilt"] + occupied + _log_empties(log_integrals[:, :1], counts).logsumexp(1)

    def _reorder(self, values: Named, counts: Tensor, rng: Generator) -> tuple[Tensor, Named]:
        return (counts == 0).argsort(dim=1, stable=True), {}

    def _draw(self, values: Named, counts: Tensor, rng: Generator) -> tuple[Tensor, Tensor]:
        """Draw the number of empty jumps, and then each jump given its count and the tilt."""
        log_empties = _log_empties(self._log_integrals(values, torch.zeros_like(counts[:, :1])), counts)
        count = (counts > 0).sum(1, keepdim=True) + draws.categorical(log_empties, 1, rng)
        return _first(count, self._draw_jumps(values, counts, rng)), values["edge"].exp().round()


def _slots(level: float) -> int:
    return math.ceil(level + 7.5 * math.sqrt(level) + 8)


def _first(count: Tensor, log_masses: Tensor) -> Tensor:
    return torch.where(in_place(log_masses) < count, log_masses, -math.inf)


def _log_poisson(log_mean: Tensor, most: int) -> Tensor:
    """Unnormalised log probabilities of 0 to `most`. log_mean: (chain, 1)."""
    number = torch.arange(most + 1, dtype=log_mean.dtype, device=log_mean.device)
    return number * log_mean - (number + 1).lgamma()


def _log_empties(log_mean: Tensor, counts: Tensor) -> Tensor:
    """The jumps with no rows are Poisson(I(0)) in number, as far as there are free slots."""
    return _first((counts == 0).sum(1, keepdim=True) + 1, _log_poisson(log_mean, counts.shape[1]))
