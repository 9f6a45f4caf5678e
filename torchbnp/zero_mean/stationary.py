"""A stationary Markov process whose successive pairs are a centred mixture (Antoniano-Villalobos and Walker 2012).

Component k has the correlation ρ_k ~ U(−1, 1), held as `angles`, its inverse hyperbolic tangent. The likelihood is the
pairs' density over the inner values' stationary density f. With 1 / f = ∫ exp(−u f) du it factorises over components.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid

from torchbnp.base.named import Named
from torchbnp.distributions import draws
from torchbnp.distributions.windows import pick, window
from torchbnp.ops.primitives.normal.reference import LOG_ROOT_TWO_PI
from torchbnp.weights.base import in_place
from torchbnp.zero_mean.base import ZeroMeanState
from torchbnp.zero_mean.centred import CentredLaw

CANDIDATES = 7  # of each correlation
MOST_PSEUDO_ROWS = 1e12


@dataclass(frozen=True)
class StationaryLaw(CentredLaw):
    def log_transitions(self, mix: ZeroMeanState, values: Tensor) -> tuple[Tensor, Tensor]:
        """Of the first of the values (chain, period), and of each later one given the one before."""
        alone = mix.log_densities(values[:, None, :-1])
        return alone[:, 0], pairs_of(mix).log_densities(_successive(values)) - alone

    def simulate(self, mix: ZeroMeanState, periods: int, rng: Generator) -> Tensor:
        path = [mix.simulate(1, rng)[:, 0]]
        atoms = mix.weights.log_masses, mix.means[..., 0], 1 / mix.whitening[..., 0, 0], mix.hyper["angles"].tanh()
        for _ in range(periods - 1):
            path.append(draw_next(path[-1], *atoms, rng))
        return torch.cat(path, 1)

    def draw_labels(self, mix: ZeroMeanState, values: Tensor, rng: Generator) -> tuple[ZeroMeanState, Tensor]:
        """Draw each successive pair's component, in proportion to its weight times the pair's density."""
        pairs, labels = pairs_of(mix).draw_labels(_successive(values), rng)
        return replace(mix, counts=pairs.counts), labels

    def update_process(
        self, mix: ZeroMeanState, values: Tensor, log_pull: Callable[[Tensor], Tensor], rng: Generator
    ) -> ZeroMeanState:
        """values: (chain, period). log_pull: what the rest of the model makes of the mixture's mean, (chain, 1).

        A pair's half sum and half difference are independent given its component.
        """
        mix, labels = self.draw_labels(mix, values, rng)
        inner, counts, weights = values[:, None, 1:-1], mix.counts, mix.weights.log_masses.exp()
        log_u = (-draws.uniform(inner, rng).log()).log() - mix.log_densities(inner)[:, None] - LOG_ROOT_TWO_PI
        middle = (values[:, 1:] + values[:, :-1]) / 2
        centres = mix.sums(labels, middle) / counts.clamp(min=1)
        spread = mix.sums(labels, (middle - centres.gather(1, labels)).square())
        apart = mix.sums(labels, values.diff().square() / 4)

        def exposure(means: Tensor, within: Tensor) -> Tensor:
            """Σ_t u_t N(value_t | mean, exp(within))."""
            squares = (inner - means[..., None]).square_().mul_(-0.5 * (-within).exp()[..., None])
            return squares.add_(log_u).clamp_(min=-60).exp_().sum(2) * (-within / 2).exp()

        def log_pairs(means: Tensor, within: Tensor, angles: Tensor) -> Tensor:
            along, across = logsigmoid(2 * angles), logsigmoid(-2 * angles)
            squares = (spread + counts * (centres - means).square()) / along.exp() + apart / across.exp()
            return -(counts * (along + across + 2 * within) + squares / within.exp()) / 2

        means, within, between = mix.means[..., 0], mix.hyper["within"][:, None], mix.hyper["between"][:, None]
        angles = window(mix.hyper["angles"], 1.2 * (counts + 1).rsqrt(), CANDIDATES, rng)
        first = angles.permute(2, 0, 1)
        target = log_pairs(means, within, first) - 2 * first.cosh().log()
        angles = angles.gather(2, pick(target.permute(1, 2, 0), rng))[..., 0]
        angles, exposed = torch.where(counts > 0, angles, _draw_angles(angles, rng)), exposure(means, within)

        def pull(new_means: Tensor, new_weights: Tensor = weights) -> Tensor:
            return log_pull((new_weights * new_means).sum(1, True)) - log_pull((weights * means).sum(1, True))

        def metropolis(new_means: Tensor, new_within: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
            """For each component, or for all at once if `gain` has one column."""
            new = exposure(new_means, new_within)
            change = log_pairs(new_means, new_within, angles) - log_pairs(means, within, angles)
            change = (change + weights * (exposed - new)).sum_to_size(gain.shape)
            accepted = draws.uniform(gain, rng).log() < gain + change
            return accepted, torch.where(accepted, new, exposed)

        # An empty component's mean is proposed from its prior.
        occupied, noise = counts > 0, draws.normal(means, rng)
        step = 2 * (counts / within.exp() + 1 / between.exp()).rsqrt()
        new = torch.where(occupied, means + step * noise, (between / 2).exp() * noise)
        accepted, changed = metropolis(new, within, occupied * (means**2 - new**2) / (2 * between.exp()))
        new = torch.where(accepted, new, means)
        accepted = draws.uniform(within, rng).log() < pull(new)
        means, exposed = torch.where(accepted, new, means), torch.where(accepted, changed, exposed)

        new = within + 2.4 / values.shape[1] ** 0.5 * draws.normal(within, rng)
        accepted, exposed = metropolis(
            means, new, self.log_hyperprior(new, between) - self.log_hyperprior(within, between)
        )
        within = torch.where(accepted, new, within)

        # The empty components' means stretch with their variance.
        change = draws.normal(between, rng)
        new, squares = torch.where(occupied, means, means * (change / 2).exp()), (occupied * means**2).sum(1, True)
        gain = self.log_hyperprior(within, between + change) - self.log_hyperprior(within, between)
        gain = gain - (occupied.sum(1, True) * change + squares / between.exp() * (-change).expm1()) / 2
        accepted, exposed = metropolis(new, within, gain + pull(new))
        means, between = torch.where(accepted, new, means), between + accepted * change

        # exp(−Σ w_k c_k) ∝ exp(Σ w_k (max c − c_k)), which is a sum over Poisson counts that act as rows.
        pseudo = draws.poisson((weights * (exposed.amax(1, True) - exposed)).clamp(max=MOST_PSEUDO_ROWS), rng)
        mix = self.rebuilt(replace(mix, hyper={"angles": angles}), means, within[:, 0], between[:, 0])
        proposed = self.weights.propose(mix.weights, counts + pseudo, rng)
        accepted = draws.uniform(within, rng).log() < pull(means, proposed.log_masses.exp())
        swapped, order = self.weights.swap(proposed.where(accepted[:, 0], mix.weights), rng)
        return self._selected(replace(mix, weights=swapped), order)

    def renewed(self, mix: ZeroMeanState, rng: Generator) -> ZeroMeanState:
        """New weights and components from the prior, but for one. The prior is invariant, and the counts go stale.

        That one is chosen by its old weight, and takes a place chosen by the new weights.
        """
        weights = self.weights.renewed(mix.weights, rng)
        kept = draws.categorical(mix.weights.log_masses, 1, rng)
        is_kept = in_place(mix.counts) == draws.categorical(weights.log_masses, 1, rng)
        within, between = mix.hyper["within"], mix.hyper["between"]
        fresh_means = (between / 2).exp()[:, None] * draws.normal(mix.counts, rng)
        means = torch.where(is_kept, mix.means[..., 0].gather(1, kept), fresh_means)
        angles = torch.where(is_kept, mix.hyper["angles"].gather(1, kept), _draw_angles(mix.counts, rng))
        return self.rebuilt(replace(mix, weights=weights, hyper={"angles": angles}), means, within, between)

    def extend(self, mix: ZeroMeanState, rng: Generator) -> ZeroMeanState:
        angles = torch.cat([mix.hyper["angles"], _draw_angles(mix.counts[:, :1], rng)], 1)
        return super().extend(replace(mix, hyper=mix.hyper | {"angles": angles}), rng)

    def log_prior(self, mix: ZeroMeanState) -> Tensor:
        return super().log_prior(mix) - 2 * mix.hyper["angles"].cosh().log().sum(1)

    def record(self, mix: ZeroMeanState) -> Named:
        return super().record(mix) | {"correlations": mix.hyper["angles"].tanh()}

    def _drawn(self, within: Tensor, between: Tensor, rng: Generator) -> ZeroMeanState:
        mix = super()._drawn(within, between, rng)
        return replace(mix, hyper=mix.hyper | {"angles": _draw_angles(mix.counts, rng)})

    def _selected(self, mix: ZeroMeanState, order: Tensor) -> ZeroMeanState:
        return replace(
            super()._selected(mix, order), hyper=mix.hyper | {"angles": mix.hyper["angles"].gather(1, order)}
        )


def pairs_of(mix: ZeroMeanState) -> ZeroMeanState:
    angles = mix.hyper["angles"]
    unit = torch.stack([torch.ones_like(angles), torch.zeros_like(angles), -angles.sinh(), angles.cosh()], 2)
    return ZeroMeanState(
        mix.weights, mix.means.repeat(1, 1, 2), unit.unflatten(2, (2, 2)) * mix.whitening, {}, mix.counts
    )


def draw_next(
    last: Tensor, log_weights: Tensor, means: Tensor, spreads: Tensor, correlations: Tensor, rng: Generator
) -> Tensor:
    """last: (..., 1). The others: (..., component)."""
    label = draws.categorical(log_weights - ((last - means) / spreads).square() / 2, 1, rng)
    mean, spread, correlation = (each.gather(-1, label) for each in (means, spreads, correlations))
    return mean + correlation * (last - mean) + spread * (1 - correlation**2).sqrt() * draws.normal(last, rng)


def _successive(values: Tensor) -> Tensor:
    return torch.stack([values[:, :-1], values[:, 1:]], 1)


def _draw_angles(like: Tensor, rng: Generator) -> Tensor:
    return draws.uniform(like, rng).logit() / 2
