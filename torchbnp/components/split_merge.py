"""A split-merge move for normal components, in the manner of Jain and Neal (2007).

Two random rows are the anchors. If they share a component, the move proposes to give the second's side of it to a free
one; otherwise it proposes to join their two. The weights and the means are integrated out, and each new covariance
is proposed from its posterior under a flat prior on the mean.
"""

from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchbnp.base.named import Named
from torchbnp.components.bases import ConjugateBase, IndependentBase
from torchbnp.components.covariances import CovariancePrior, covariance_of
from torchbnp.components.family import Members, SplitGain
from torchbnp.distributions import draws
from torchbnp.ops.rows.allocation.reference import log_determinant

REFINEMENTS = 2  # of the guide that sends rows to either side
FIRST, SECOND, BOTH = range(3)  # a proposal's groups of rows


class Groups(NamedTuple):
    counts: Tensor  # (chain, group)
    centres: Tensor  # (chain, group, column)
    scatter: Tensor  # about the centres


class Proposal(NamedTuple):
    """Its three groups of rows are the first anchor's side, the second's, and both together."""

    splits: Tensor  # whether it is a split, and not a merge: (chain,)
    old: Tensor  # the anchors' components: (chain, 2)
    slots: Tensor  # the two sides' components when they are apart: (chain, 2)
    second: Tensor  # whether each row is on the second side: (chain, row)
    log_probability: Tensor  # of the guide's sending the rows to those sides: (chain,)
    groups: Groups


class Evidence(NamedTuple):
    """A group's centre ȳ is N(m, V + Σ / n), where its component's mean has the prior N(m, V)."""

    log_density: Tensor  # of the group's rows, over that of its covariance's proposal: (chain, group)
    centre: Tensor  # m
    spread: Tensor  # V
    noise: Tensor  # Σ / n
    factor: Tensor  # the Cholesky factor of V + Σ / n


def split_or_merge(
    means: IndependentBase | ConjugateBase, covariances: CovariancePrior, hyper: Any, scale: Tensor, atoms: Named,
    members: Members, split_gain: SplitGain, rng: Generator,
) -> tuple[Named, Members, Tensor]:  # fmt: skip
    """Returns the atoms, the members, and whether each chain moved.

    A split's log ratio is the two sides' evidence, less that of both together, plus the weights' `split_gain`, less
    the log probability of proposing it. A merge's is minus that of the split that would undo it.
    """
    chains, _, rows = members.values.shape
    uniform = draws.uniform(members.values, rng, (chains, rows + 3))
    anchors = _two_rows(rows, uniform[:, -1], uniform[:, -2])
    proposal = _propose(members, anchors, uniform[:, :rows], covariances, scale)
    whitening = _group_whitening(proposal, atoms["whitening"], covariances, scale, rng)
    evidence = _evidence(proposal.groups, whitening, means.given(hyper, whitening), covariances, scale)

    sizes = proposal.groups.counts
    apart = _with_pair(members.counts, proposal.slots, sizes[:, :BOTH])
    joined = _with_pair(members.counts, proposal.slots, torch.nn.functional.pad(sizes[:, BOTH:], (0, 1)))
    of_rows = evidence.log_density[:, FIRST] + evidence.log_density[:, SECOND] - evidence.log_density[:, BOTH]
    log_ratio = of_rows + split_gain(apart, joined) - proposal.log_probability
    is_possible = ~proposal.splits | (members.counts.amin(1) == 0)  # a split needs an empty component
    accepted = (uniform[:, -3].log() < torch.where(proposal.splits, log_ratio, -log_ratio)) & is_possible

    new_atoms = {"means": _draw_means(proposal.groups, evidence, rng), "whitening": whitening}
    return *_applied(proposal, accepted, new_atoms, atoms, members), accepted.to(uniform.dtype)


def _two_rows(rows: int, first_chance: Tensor, second_chance: Tensor) -> Tensor:
    """Two different ones at random: (chain, 2)."""
    first = (first_chance * rows).long()
    second = (first + 1 + (second_chance * (rows - 1)).long()) % rows
    return torch.stack([first, second], 1)


def _propose(
    members: Members, anchors: Tensor, chances: Tensor, covariances: CovariancePrior, scale: Tensor
) -> Proposal:
    """A split draws each row's side from the guide. For a merge, the sides are the two components as they are."""
    labels = members.labels
    old = labels.gather(1, anchors)
    splits = old[:, FIRST] == old[:, SECOND]
    slots = torch.stack([old[:, FIRST], torch.where(splits, members.counts.argmin(1), old[:, SECOND])], 1)
    is_with_second = labels == old[:, SECOND, None]
    inside = (labels == old[:, FIRST, None]) | is_with_second

    log_sides = _guide(members.values, inside, anchors, covariances, scale)
    second = inside & torch.where(splits[:, None], chances.log() < log_sides[:, SECOND], is_with_second)
    log_own_side = torch.where(second, log_sides[:, SECOND], log_sides[:, FIRST])
    shares = torch.stack([inside & ~second, second, inside], 1).to(members.values.dtype)
    groups = _summarise(members.values, shares)
    return Proposal(splits, old, slots, second, torch.where(inside, log_own_side, 0).sum(1), groups)


def _group_whitening(
    proposal: Proposal, whitening: Tensor, covariances: CovariancePrior, scale: Tensor, rng: Generator
) -> Tensor:
    """A group that is a component already keeps its own. A new one draws InverseWishart(df + n − 1, D + scatter)."""
    is_new = torch.stack([proposal.splits, proposal.splits, ~proposal.splits], 1)
    components = torch.cat([proposal.old, proposal.old[:, :1]], 1)
    current = whitening.take_along_dim(components[..., None, None], 1)
    drawn = covariances.draw(scale, proposal.groups.counts - 1, proposal.groups.scatter, rng)
    return torch.where(is_new[..., None, None], drawn, current)


def _evidence(
    groups: Groups, whitening: Tensor, mean_prior: tuple[Tensor, Tensor], covariances: CovariancePrior, scale: Tensor
) -> Evidence:
    """The scatter's evidence on n − 1 degrees of freedom, times n^(−columns / 2), times the density of the centre."""
    centre, spread = mean_prior
    noise = covariance_of(whitening) / groups.counts[..., None, None]
    factor = torch.linalg.cholesky_ex(spread + noise).L
    gap = torch.linalg.solve_triangular(factor, (groups.centres - centre)[..., None], upper=False)
    of_scatter = covariances.log_evidence(scale, groups.counts - 1, groups.scatter)
    of_centre = -log_determinant(factor) - 0.5 * gap.square().sum((2, 3))
    log_density = of_scatter + of_centre - whitening.shape[-1] / 2 * groups.counts.log()
    return Evidence(log_density, centre, spread, noise, factor)


def _draw_means(groups: Groups, evidence: Evidence, rng: Generator) -> Tensor:
    """By Matheron's rule: a draw from the prior, corrected by how far a centre simulated from it misses the group's."""

    def deviation(covariance: Tensor) -> Tensor:
        return (torch.linalg.cholesky_ex(covariance).L @ draws.normal(groups.centres[..., None], rng))[..., 0]

    from_prior = evidence.centre + deviation(evidence.spread)
    missed = groups.centres - from_prior - deviation(evidence.noise)
    return from_prior + (evidence.spread @ torch.cholesky_solve(missed[..., None], evidence.factor))[..., 0]


def _applied(
    proposal: Proposal, accepted: Tensor, new_atoms: Named, atoms: Named, members: Members
) -> tuple[Named, Members]:
    def placed(whole: Tensor, of_groups: Tensor, is_sum: bool) -> Tensor:
        """A merge leaves the second slot with no rows, and with a copy of the atom."""
        shape = (len(whole), *[1] * (whole.dim() - 1))
        merged = torch.stack([of_groups[:, BOTH], of_groups[:, BOTH] * (not is_sum)], 1)
        pair = torch.where(proposal.splits.view(shape), of_groups[:, :BOTH], merged)
        return torch.where(accepted.view(shape), _with_pair(whole, proposal.slots, pair), whole)

    sizes, centres, scatter = proposal.groups
    offset = centres - new_atoms["means"]
    sums = {
        "totals": sizes[..., None] * centres,
        "scatter": scatter + sizes[..., None, None] * offset[..., None] * offset[..., None, :],  # about the new means
    }
    statistics = {name: placed(members.statistics[name], values, is_sum=True) for name, values in sums.items()}
    destination = torch.where(proposal.splits, proposal.slots[:, SECOND], proposal.slots[:, FIRST])
    labels = torch.where(proposal.second & accepted[:, None], destination[:, None], members.labels)
    moved = Members(members.values, labels, placed(members.counts, sizes, is_sum=True), statistics)
    return {name: placed(atoms[name], values, is_sum=False) for name, values in new_atoms.items()}, moved


def _guide(values: Tensor, inside: Tensor, anchors: Tensor, covariances: CovariancePrior, scale: Tensor) -> Tensor:
    """Each row's log probability of either side, (chain, 2, row), from a two-normal fit that ignores the labels."""
    centres = values.mT.take_along_dim(anchors[..., None], 1)
    is_anchor = torch.arange(values.shape[2], device=values.device) == anchors[..., None]
    barred = torch.where(is_anchor.flip(1), -torch.inf, 0.0)
    distances = (values[:, None] - centres[..., None]).square().sum(2)
    log_sides = (barred - 1e3 * distances).log_softmax(1)
    for _ in range(REFINEMENTS):
        groups = _summarise(values, log_sides.exp() * inside[:, None])
        covariance = (scale[:, None] + groups.scatter) / (covariances.df + groups.counts)[..., None, None]
        factor = torch.linalg.cholesky_ex(covariance).L
        whitened = torch.linalg.inv_ex(factor).inverse @ (values[:, None] - groups.centres[..., None])
        peak = groups.counts.log() - log_determinant(factor)
        log_sides = (barred + peak[..., None] - 0.5 * whitened.square().sum(2)).log_softmax(1)
    return log_sides


def _summarise(values: Tensor, shares: Tensor) -> Groups:
    counts = shares.sum(2)
    centres = shares @ values.mT / counts[..., None]
    residuals = values[:, None] - centres[..., None]
    return Groups(counts, centres, (residuals * shares[:, :, None]) @ residuals.mT)


def _with_pair(whole: Tensor, slots: Tensor, pair: Tensor) -> Tensor:
    """With the pair's two entries in their slots, (chain, 2). Not by `scatter`, whose order is not fixed on CUDA."""
    place = torch.arange(whole.shape[1], device=whole.device)
    for side in range(2):
        is_slot = (place == slots[:, side, None]).view(*whole.shape[:2], *[1] * (whole.dim() - 2))
        whole = torch.where(is_slot, pair[:, side, None], whole)
    return whole
