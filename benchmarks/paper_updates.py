"""The dynamic model's sampler as DeYoreo and Kottas's appendix gives it, as a baseline.

Stick latents are slice sampled and means drawn one period at a time, here for all even or all odd periods at once.
Hyperparameters are conditioned on every component, and no labels are swapped.
"""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchbnp.base.named import Named
from torchbnp.distributions import draws
from torchbnp.distributions.metropolis import accepts
from torchbnp.models.dynamic_ordinal.kernel import DynamicOrdinalKernel, State
from torchbnp.models.dynamic_ordinal.ops.passes.reference import DynamicPassState
from torchbnp.ops.atoms.paths.reference import PathPrior
from torchbnp.ops.primitives.normal.reference import log_normal_mass, truncated_normal_quantile
from torchbnp.ops.primitives.random.reference import new_key
from torchbnp.ops.rows.allocation.reference import Allocation, allocate
from torchbnp.ops.rows.latents.reference import update_latents
from torchbnp.ops.weights.autoregressive.moves.reference import StickTarget
from torchbnp.ops.weights.autoregressive.sticks import Sticks, hazards, log_weights_from_hazards


@dataclass(frozen=True)
class PaperKernel(DynamicOrdinalKernel):
    def easing_sweep(self, state: State, rng: Generator, progress: torch.Tensor | float) -> tuple[State, Named]:
        """The paper's warm-up is plain."""
        return self.sweep(state, rng)

    def sweep(self, state: State, rng: Generator) -> tuple[State, Named]:
        prior, old, sums = self.prior, state.mixture, state.mixture.allocation
        whitening = prior.covariances.draw(state.covariance_scale, sums.counts.sum(1), sums.scatter, rng)
        means = _draw_means(old.means, whitening, sums, prior.means.for_ops(state.mean_hyper), rng)
        every = torch.ones_like(sums.counts[:, 0])
        hyper = prior.means.draw_hyper(state.mean_hyper, means, every, rng)
        scale = prior.covariances.draw_scale(whitening, every, rng)
        sticks = self._walk(_slice_latents(old.sticks, sums.counts, rng), sums.counts, rng)
        values = update_latents(old.values, self.rows, sums.labels, means, whitening, new_key(scale, rng))
        sums = allocate(values, self.rows, sticks.log_weights, means, whitening, new_key(scale, rng))
        return State(DynamicPassState(sticks, means, whitening, values, sums), hyper, scale), {}

    def _walk(self, latents: tuple[Tensor, ...], counts: Tensor, rng: Generator) -> Sticks:
        """Random walks on the log of the concentration, and on the logit of the persistence, which lies in (0, 1)."""
        shared, paths, *start = latents

        def sticks_at(point: Tensor) -> tuple[Sticks, Tensor]:
            concentration, persistence = point[0].exp(), point[1].sigmoid()
            log_weights = log_weights_from_hazards(hazards(shared[:, None], paths, concentration[:, None, None]))
            sticks, jacobian = (
                Sticks(shared, paths, concentration, persistence, log_weights),
                point[0] + (persistence * (1 - persistence)).log(),
            )
            return sticks, (counts * log_weights).sum((1, 2)) + self.prior.weights.log_prior(sticks) + jacobian

        point = torch.stack([start[0].log(), start[1].logit()])
        for index, size in enumerate((len(self.rows.group), paths[0].numel())):
            proposal = point.clone()
            proposal[index] += 2.4 * size**-0.5 * draws.normal(point[index], rng)
            point = torch.where(accepts(sticks_at(proposal)[1] - sticks_at(point)[1], rng), proposal, point)
        return sticks_at(point)[0]


def _slice_latents(sticks: Sticks, counts: Tensor, rng: Generator) -> tuple[Tensor, ...]:
    target = StickTarget.of(counts, sticks.concentration, sticks.persistence)
    concentration, persistence, shared, paths = (
        target.concentration,
        target.persistence,
        sticks.shared[:, None],
        sticks.paths,
    )

    def least_squares() -> Tensor:
        """What ζ² + η² must exceed for the likelihood to stay above a fresh slice."""
        share = -(-hazards(shared, paths, concentration)).expm1() * draws.uniform(paths, rng) ** (1 / target.taken)
        return -2 * concentration * (-share).log1p()

    precision = 1 + target.passed.sum(1, keepdim=True) / concentration
    shared = _outside(0 * shared, precision, (least_squares() - paths**2).amax(1, keepdim=True), rng)
    period = torch.arange(paths.shape[1])[:, None]
    inner = ((period > 0).double() + (period < len(period) - 1) - 1) * persistence**2
    precision = (1 + inner) / (1 - persistence**2) + target.passed / concentration
    for parity in (0, 1):
        neighbours = pad(paths[:, 1:], (0, 0, 0, 1)) + pad(paths[:, :-1], (0, 0, 1, 0))
        centre = persistence * neighbours / (1 - persistence**2) / precision
        paths = torch.where(period % 2 == parity, _outside(centre, precision, least_squares() - shared**2, rng), paths)
    return shared[:, 0], paths, sticks.concentration, sticks.persistence


def _outside(centre: Tensor, precision: Tensor, square: Tensor, rng: Generator) -> Tensor:
    """A normal variable, given that its square exceeds this one."""
    root, far = precision.sqrt(), torch.full_like(centre, torch.inf)
    left, right = ((sign * square.clamp(min=0).sqrt() - centre) * root for sign in (-1, 1))
    on_left = draws.uniform(centre, rng) < (log_normal_mass(-far, left) - log_normal_mass(right, far)).sigmoid()
    ends = torch.where(on_left, -far, right), torch.where(on_left, left, far)
    return centre + truncated_normal_quantile(*ends, draws.uniform(centre, rng)) / root


def _draw_means(means: Tensor, whitening: Tensor, sums: Allocation, prior: PathPrior, rng: Generator) -> Tensor:
    initial_mean, initial, intercept, persistence, step = (each[:, None, None] for each in prior)
    data, period = (whitening.mT @ whitening)[:, None], torch.arange(means.shape[1])[:, None, None]
    first, has_next, back = period == 0, period < len(period) - 1, persistence[..., None] * step
    own = torch.where(first[..., None], initial, step)
    precision = own + has_next[..., None] * back * persistence[..., None, :] + sums.counts[..., None, None] * data
    for parity in (0, 1):
        expected = torch.where(first, initial_mean, intercept + persistence * means.roll(1, 1))
        pulls = ((own, expected), (back, has_next * (means.roll(-1, 1) - intercept)), (data, sums.totals))
        shift = sum((matrix * vector[..., None, :]).sum(-1) for matrix, vector in pulls)
        drawn = draws.normal_from_precision(torch.as_tensor(shift).flatten(0, 2), precision.flatten(0, 2), rng)
        means = torch.where(period % 2 == parity, drawn.view_as(means), means)
    return means
