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


class Groups(NamedTuple):
    counts: Tensor  # (chain, group)
    centres: Tensor  # (chain, group, column)
    scatter: Tensor  # about the centres


def split_or_merge(
    means: IndependentBase | ConjugateBase, covariances: CovariancePrior, hyper: Any, scale: Tensor, atoms: Named,
    members: Members, split_gain: SplitGain, rng: Generator,
) -> tuple[Named, Members, Tensor]:  # fmt: skip
    values, labels, counts = members.values, members.labels, members.counts
    chains, _, rows = values.shape
    uniform = draws.uniform(values, rng, (chains, rows + 3))
    first = (uniform[:, -1] * rows).long()
    anchors = torch.stack([first, (first + 1 + (uniform[:, -2] * (rows - 1)).long()) % rows], 1)
    old = labels.gather(1, anchors)
    splits = old[:, 0] == old[:, 1]
    slots = torch.stack([old[:, 0], torch.where(splits, counts.argmin(1), old[:, 1])], 1)
    inside = (labels == old[:, :1]) | (labels == old[:, 1:])

    log_sides = _guide(values, inside, anchors, covariances, scale)
    second = torch.where(splits[:, None], uniform[:, :rows].log() < log_sides[:, 1], labels == old[:, 1:]) & inside
    log_proposal = torch.where(inside, torch.where(second, log_sides[:, 1], log_sides[:, 0]), 0).sum(1)
    groups = _summarise(values, torch.stack([inside & ~second, second, inside], 1).to(values.dtype))

    is_new = torch.stack([splits, splits, ~splits], 1)[..., None, None]
    current = atoms["whitening"].take_along_dim(torch.cat([old, old[:, :1]], 1)[..., None, None], 1)
    whitening = torch.where(is_new, covariances.draw(scale, groups.counts - 1, groups.scatter, rng), current)
    centre, spread = means.given(hyper, whitening)
    noise = covariance_of(whitening) / groups.counts[..., None, None]
    factor = torch.linalg.cholesky_ex(spread + noise).L
    gap = torch.linalg.solve_triangular(factor, (groups.centres - centre)[..., None], upper=False)
    evidence = covariances.log_evidence(scale, groups.counts - 1, groups.scatter) - log_determinant(factor)
    evidence = evidence - 0.5 * gap.square().sum((2, 3)) - values.shape[1] / 2 * groups.counts.log()

    apart = _with_pair(counts, slots, groups.counts[:, :2])
    joined = _with_pair(counts, slots, torch.nn.functional.pad(groups.counts[:, 2:], (0, 1)))
    log_ratio = evidence[:, 0] + evidence[:, 1] - evidence[:, 2] + split_gain(apart, joined) - log_proposal
    possible = ~splits | (counts.amin(1) == 0)
    accepted = (uniform[:, -3].log() < torch.where(splits, log_ratio, -log_ratio)) & possible

    # Matheron's rule draws each mean given its covariance.
    def sample(covariance: Tensor) -> Tensor:
        return (torch.linalg.cholesky_ex(covariance).L @ draws.normal(gap, rng))[..., 0]

    prior = centre + sample(spread)
    new_means = (
        prior + (spread @ torch.cholesky_solve((groups.centres - prior - sample(noise))[..., None], factor))[..., 0]
    )
    offset = groups.centres - new_means
    scatter = groups.scatter + groups.counts[..., None, None] * offset[..., None] * offset[..., None, :]

    def placed(whole: Tensor, of_groups: Tensor, emptied: bool) -> Tensor:
        shape = (chains, *[1] * (whole.dim() - 1))
        merged = torch.stack([of_groups[:, 2], of_groups[:, 2] * (not emptied)], 1)
        pair = torch.where(splits.view(shape), of_groups[:, :2], merged)
        return torch.where(accepted.view(shape), _with_pair(whole, slots, pair), whole)

    atoms = {
        "means": placed(atoms["means"], new_means, False),
        "whitening": placed(atoms["whitening"], whitening, False),
    }
    statistics = {
        "totals": placed(members.statistics["totals"], groups.counts[..., None] * groups.centres, True),
        "scatter": placed(members.statistics["scatter"], scatter, True),
    }
    labels = torch.where(second & accepted[:, None], torch.where(splits, slots[:, 1], slots[:, 0])[:, None], labels)
    return atoms, Members(values, labels, placed(counts, groups.counts, True), statistics), accepted.to(values.dtype)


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
