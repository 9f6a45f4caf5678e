"""Metropolis moves of the components along a coarse column, such as an ordinal, with its latent values integrated out.

Where a component lies well inside one interval, the data say little about its mean and spread there. But its n latent
values pin both to within 1 / √n, so Gibbs draws cross the posterior only by thousands of small steps. These moves see
only each row's probability of lying in its interval, given its other columns, and take steps of any size that allows.
They leave the other columns' distribution as it is. The column's latent values must be redrawn next.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbnp.ops.atoms.paths.reference import PathPrior
from torchbnp.ops.atoms.wishart.reference import WhiteningPrior
from torchbnp.ops.primitives.normal.reference import log_normal_mass
from torchbnp.ops.primitives.random.reference import normals, uniforms
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.dispatch import op

MOVES = ("coarse_period", "coarse_path", "coarse_spread", "coarse_stretch")
STEP = 2.4  # standard deviations
LARGEST_STRETCH = 0.4  # about the prior standard deviation of a component's log spread


class CoarseUpdate(NamedTuple):
    means: Tensor
    whitening: Tensor
    acceptance: Tensor  # (chain, move)


class ColumnPrior(NamedTuple):
    """Of a column's path x given the others. In logs, Σ_t x_t (linear_t − curvature_t x_t / 2 + coupling x_t−1)."""

    linear: Tensor  # (chain, period, component)
    curvature: Tensor  # (chain, period, 1)
    coupling: Tensor  # (chain, 1, 1)

    def log_density(self, path: Tensor) -> Tensor:
        return (path * (self.linear - 0.5 * self.curvature * path + self.coupling * _earlier(path))).sum(1, True)


@dataclass(frozen=True)
class Position:
    """What the moves change."""

    path: Tensor  # the column's means: (chain, period, component)
    stretch: Tensor  # of its spread since the first move: (chain, 1, component)
    likelihood: Tensor  # of each cell's rows, in logs: (chain, period, component)


@dataclass(frozen=True)
class Target:
    """What the moves leave as it is. A row's column is N(path + stretch × spread × offset, (stretch × spread)²)."""

    lower: Tensor  # (1 or chain, row)
    upper: Tensor
    offset: Tensor  # (chain, row)
    cell: Tensor  # each row's period × components + label: (chain, row)
    counts: Tensor  # (chain, period, component)
    spread: Tensor  # given the other columns: (chain, 1, component)
    prior: ColumnPrior
    df: float
    own_trace: Tensor  # the terms of tr(DΣ⁻¹) that a stretch divides twice, and once: (chain, 1, component)
    cross_trace: Tensor

    def at(self, path: Tensor, stretch: Tensor) -> Position:
        centre, spread = (x.expand_as(path).flatten(1).gather(1, self.cell) for x in (path, stretch * self.spread))
        log_masses = log_normal_mass(*((bound - centre) / spread - self.offset for bound in (self.lower, self.upper)))
        return Position(path, stretch, _sum_by_cell(log_masses, self.cell, path))

    def log_density(self, position: Position) -> Tensor:
        """For each component, against the measure that stretching the covariance leaves unchanged."""
        stretch = position.stretch
        covariance = -self.df * stretch.log() - 0.5 * (self.own_trace / stretch**2 + self.cross_trace / stretch)
        return position.likelihood.sum(1, True) + self.prior.log_density(position.path) + covariance


@op
def move_coarse(
    key: Tensor, column: int, values: Tensor, rows: Rows, labels: Tensor, means: Tensor, whitening: Tensor,
    paths: PathPrior, covariances: WhiteningPrior,
) -> CoarseUpdate:  # fmt: skip
    """Make each of the `MOVES` once for every occupied component. Every value of the column must be an interval."""
    _, periods, components, size = means.shape
    cells = periods * components
    uniform = uniforms(key, 2 * cells + 6 * components + 1).to(means.dtype)
    noise = normals(key, cells + 3 * components, start=uniform.shape[1]).to(means.dtype)
    site_uniform = uniform[:, : 2 * cells].unflatten(1, (2, periods, components)).unbind(1)
    own_uniform = uniform[:, 2 * cells : -1].unflatten(1, (3, 2, 1, components))
    own_noise = noise[:, cells:].unflatten(1, (3, 1, components))

    target = target_of(column, values, rows, labels, means, whitening, paths, covariances)
    position = target.at(means[..., column], torch.ones_like(target.spread))
    position, rate = shift_periods(target, position, noise[:, :cells].view_as(position.path), *site_uniform)
    rates, occupied = [rate], target.counts.sum(1, True) > 0
    anchor, may_stretch = _anchor(target, uniform[:, -1:]), ~covariances.fixed[column]
    for move, propose in enumerate((shift_path, stretch_spread, stretch_about_anchor)):
        proposal, log_jacobian = propose(target, position, anchor, own_noise[:, move], own_uniform[:, move, 0])
        log_ratio = target.log_density(proposal) - target.log_density(position) + log_jacobian
        accepted = (own_uniform[:, move, 1].log() < log_ratio) & occupied & (may_stretch | (propose is shift_path))
        position = _choose(accepted, proposal, position)
        rates.append(_share(accepted, occupied))

    is_column = torch.arange(size, device=means.device) == column
    return CoarseUpdate(
        means=torch.where(is_column, position.path[..., None], means),
        whitening=torch.where(is_column, whitening / position.stretch[:, 0, :, None, None], whitening),
        acceptance=torch.stack(rates, 1),
    )


def shift_periods(
    target: Target, position: Position, noise: Tensor, size: Tensor, threshold: Tensor
) -> tuple[Position, Tensor]:
    """Move each period's mean on its own: the even periods, and then the odd ones."""
    prior, occupied = target.prior, target.counts > 0
    step = STEP * _between(target.spread / target.counts.sqrt(), prior.curvature.rsqrt(), size)
    proposal = target.at(position.path + step * noise, position.stretch)
    parity, moves = torch.arange(noise.shape[1], device=noise.device)[:, None] % 2, torch.zeros_like(occupied)
    for turn in range(2):
        old, new = position.path, proposal.path
        pull = prior.linear + prior.coupling * (_earlier(old) + _later(old)) - 0.5 * prior.curvature * (new + old)
        log_ratio = proposal.likelihood - position.likelihood + (new - old) * pull
        accepted = (threshold.log() < log_ratio) & occupied & (parity == turn)
        likelihood = torch.where(accepted, proposal.likelihood, position.likelihood)
        position, moves = (
            replace(position, path=torch.where(accepted, new, old), likelihood=likelihood),
            moves | accepted,
        )
    return position, _share(moves, occupied)


def shift_path(target: Target, old: Position, _anchor: Tensor, noise: Tensor, size: Tensor) -> tuple[Position, Tensor]:
    """Move all periods' means alike. Each proposal comes with the log of its Jacobian."""
    stiffness = target.prior.curvature.sum(1, True) - 2 * target.prior.coupling * (old.path.shape[1] - 1)
    step = STEP * _between(target.spread / target.counts.sum(1, True).sqrt(), stiffness.rsqrt(), size)
    return target.at(old.path + step * noise, old.stretch), torch.zeros_like(noise)


def stretch_spread(
    target: Target, old: Position, _anchor: Tensor, noise: Tensor, size: Tensor
) -> tuple[Position, Tensor]:
    """Stretch the column about the component's means, which keeps its correlations."""
    factor = _stretch_factor(target, LARGEST_STRETCH, noise, size)
    return target.at(old.path, old.stretch * factor), torch.zeros_like(noise)


def stretch_about_anchor(
    target: Target, old: Position, anchor: Tensor, noise: Tensor, size: Tensor
) -> tuple[Position, Tensor]:
    """Stretch it, means and all, about a boundary, which keeps the share on each side of that boundary."""
    periods = old.path.shape[1]
    factor = _stretch_factor(target, LARGEST_STRETCH / math.sqrt(periods), noise, size)
    return target.at(anchor + factor * (old.path - anchor), old.stretch * factor), periods * factor.log()


def target_of(
    column: int, values: Tensor, rows: Rows, labels: Tensor, means: Tensor, whitening: Tensor, paths: PathPrior,
    covariances: WhiteningPrior,
) -> Target:  # fmt: skip
    _, periods, components, size = means.shape
    cell = rows.group % periods * components + labels
    precision = (whitening * whitening[..., column, None]).sum(2)  # the column's row of Σ⁻¹
    own, others = precision[..., column], precision * (torch.arange(size, device=means.device) != column)
    residuals = values.mT - means.flatten(1, 2).take_along_dim(cell[..., None], 1)
    slopes = -others / own.sqrt()[..., None]
    return Target(
        lower=rows.lower[:, column],
        upper=rows.upper[:, column],
        offset=(slopes.take_along_dim(labels[..., None], 1) * residuals).sum(2),
        cell=cell,
        counts=_sum_by_cell(torch.ones_like(values[:, 0]), cell, means[..., 0]),
        spread=own.rsqrt()[:, None],
        prior=column_prior(column, means, paths),
        df=covariances.df,
        own_trace=(own * covariances.scale[:, column, column, None])[:, None],
        cross_trace=2 * (others * covariances.scale[:, None, column]).sum(2)[:, None],
    )


def column_prior(column: int, means: Tensor, paths: PathPrior) -> ColumnPrior:
    periods, size = means.shape[1], means.shape[3]
    period = torch.arange(periods, device=means.device)[:, None]
    is_first = (period == 0)[..., None]
    others = means * (torch.arange(size, device=means.device) != column)
    carried = paths.intercept[:, None, None] + paths.persistence[:, None, None] * others.roll(1, 1)
    expected = torch.where(is_first, paths.initial_mean[:, None, None], carried)
    precision = torch.where(
        is_first, paths.initial_precision[:, None, None, column], paths.precision[:, None, None, column]
    )
    pull = (precision * (expected - others)).sum(3)
    persistence = paths.persistence[:, column, None, None]
    coupling = persistence * paths.precision[:, column, column, None, None]
    curvature = precision[..., column] + (period < periods - 1) * persistence * coupling
    return ColumnPrior(pull - persistence * _later(pull), curvature, coupling)


def _between(smallest: Tensor, largest: Tensor | float, uniform: Tensor) -> Tensor:
    """Log-uniform from what the latent values would allow to what the prior does, so that no step needs tuning."""
    return largest * (smallest / largest).clamp(max=1) ** uniform


def _stretch_factor(target: Target, largest: float, noise: Tensor, size: Tensor) -> Tensor:
    return (STEP * noise * _between((2 * target.counts.sum(1, True)).rsqrt(), largest, size)).exp()


def _anchor(target: Target, uniform: Tensor) -> Tensor:
    """A finite end of a random row's interval, so that the busiest boundaries come up most."""
    ends = torch.stack([target.lower, target.upper], 2).flatten(1).expand(len(uniform), -1)
    index = (uniform * ends.shape[1]).long()
    chosen, other = ends.gather(1, index), ends.gather(1, index ^ 1)
    return torch.where(chosen.isfinite(), chosen, other.nan_to_num(posinf=0, neginf=0))[..., None]


def _sum_by_cell(terms: Tensor, cell: Tensor, like: Tensor) -> Tensor:
    """By differences of a running sum, since a scattered sum has no fixed order on a GPU."""
    ordered, order = cell.sort(dim=1, stable=True)
    firsts = torch.arange(like[0].numel() + 1, device=cell.device).expand(len(cell), -1).contiguous()
    running = pad(terms.gather(1, order).cumsum(1), (1, 0))
    return running.gather(1, torch.searchsorted(ordered, firsts)).diff(dim=1).view(like.shape)


def _choose(accepted: Tensor, new: Position, old: Position) -> Position:
    return Position(
        *(torch.where(accepted, *pair) for pair in zip(vars(new).values(), vars(old).values(), strict=True))
    )


def _share(accepted: Tensor, tried: Tensor) -> Tensor:
    return accepted.sum((1, 2), dtype=torch.float64) / tried.sum((1, 2)).clamp(min=1)


def _earlier(path: Tensor) -> Tensor:
    return pad(path[:, :-1], (0, 0, 1, 0))


def _later(path: Tensor) -> Tensor:
    return pad(path[:, 1:], (0, 0, 0, 1))
