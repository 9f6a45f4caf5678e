"""The prior of the effects and of their hyperparameters.

Each term has a `scale` σ, and a `share` in (0, 1) with a Beta(2, 2) prior. The share is an autoregression's
persistence, or the part κ of a mixture's variance that lies within its components:

    u_j = σ (√(1 − κ) z_label(j) + √κ ε_j),    z_k, ε_j ~ N(0, 1),    labels from Dirichlet process sticks.

Other terms ignore their share. `hyper` is (chain, SCALE | SHARE, term), and `own_atoms` has each effect's z.
"""

from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchbnp.distributions import draws
from torchbnp.regression.fused_layout import AUTOREGRESSIVE, COMPONENTS, FIXED, INDEPENDENT, MIXTURE, SCALE, SHARE
from torchbnp.regression.terms import Autoregressive, Group, Term


class Block(NamedTuple):
    """Where a term's effects stand, and what its prior is."""

    first: int
    end: int
    kind: int
    sd: float

    @property
    def span(self) -> slice:
        return slice(self.first, self.end)

    @property
    def size(self) -> int:
        return self.end - self.first

    @property
    def has_share(self) -> bool:
        return self.kind in (AUTOREGRESSIVE, MIXTURE)


class Tridiagonal(NamedTuple):
    """A normal prior on effects, (chain, effect). `neighbour` is the precision's entry for each and the one before."""

    precision: Tensor
    neighbour: Tensor
    mean: Tensor
    log_constant: Tensor  # (chain,), with the hyperparameters' own log prior

    def pull(self, effects: Tensor) -> Tensor:
        """Minus the gradient of the log density."""
        gap = effects - self.mean
        from_before = self.neighbour * pad(gap[:, :-1], (1, 0))
        from_after = pad((self.neighbour * gap)[:, 1:], (0, 1))
        return self.precision * gap + from_before + from_after

    def log_density(self, effects: Tensor) -> Tensor:
        return self.log_constant - 0.5 * ((effects - self.mean) * self.pull(effects)).sum(1)


@dataclass(frozen=True)
class Prior:
    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, terms: list[Term]) -> "Prior":
        ends = list(accumulate(term.size for term in terms))
        return cls(tuple(Block(e - t.size, e, _kind_of(t), t.sd) for t, e in zip(terms, ends, strict=True)))

    @property
    def mixtures(self) -> list[int]:
        return [term for term, block in enumerate(self.blocks) if block.kind == MIXTURE]

    def given(self, hyper: Tensor, own_atoms: Tensor) -> Tridiagonal:
        parts = [self.of_term(term, hyper, own_atoms) for term in range(len(self.blocks))]
        precision, neighbour, mean, constants = zip(*parts, strict=True)
        return Tridiagonal(*(torch.cat(each, 1) for each in (precision, neighbour, mean)), sum(constants))

    def of_term(self, term: int, hyper: Tensor, own_atoms: Tensor) -> Tridiagonal:
        block = self.blocks[term]
        scale, share = hyper[:, SCALE, term, None], hyper[:, SHARE, term, None]
        ones = hyper.new_ones(len(hyper), block.size)
        precision, neighbour, mean = ones / scale**2, 0 * ones, 0 * ones
        log_constant = -block.size * scale.log() - 0.5 * (scale / block.sd) ** 2
        if block.kind == AUTOREGRESSIVE:
            has_before, has_after = pad(ones[:, 1:], (1, 0)), pad(ones[:, 1:], (0, 1))
            neighbour = -has_before * precision * share / (1 - share**2)
            precision = precision * (1 + (has_before + has_after) * share**2 / (1 - share**2))
            log_constant = log_constant - 0.5 * (block.size - 1) * torch.log(1 - share**2)
        if block.kind == MIXTURE:
            mean = scale * (1 - share).sqrt() * own_atoms[:, block.span]
            precision = precision / share
            log_constant = log_constant - 0.5 * block.size * share.log()
        if block.has_share:
            log_constant = log_constant + torch.log(share * (1 - share))
        return Tridiagonal(precision, neighbour, mean, log_constant[:, 0])

    def log_masses(self, term: int, hyper: Tensor, effects: Tensor, atoms: Tensor, log_weights: Tensor) -> Tensor:
        """Of a mixture's components for each of its effects, without the normal's constant: (chain, effect, component)."""
        scale, share = hyper[:, SCALE, term, None, None], hyper[:, SHARE, term, None, None]
        gap = effects[:, self.blocks[term].span, None] / scale - (1 - share).sqrt() * atoms[:, None]
        return log_weights[:, None] - 0.5 * gap**2 / share

    def log_density(self, hyper: Tensor, effects: Tensor, atoms: Tensor, log_weights: Tensor) -> Tensor:
        """With the labels summed out. The sticks are uniform, so their density is constant."""
        total = -0.5 * atoms.square().sum((1, 2))
        for term, block in enumerate(self.blocks):
            normal = self.of_term(term, hyper, 0 * effects)
            if block.kind == MIXTURE:
                own = self.mixtures.index(term)
                masses = self.log_masses(term, hyper, effects, atoms[:, own], log_weights[:, own])
                total = total + normal.log_constant + masses.logsumexp(2).sum(1)
            else:
                total = total + normal.log_density(effects[:, block.span])
        return total

    def sample_hyper(self, chains: int, like: Tensor, rng: Generator) -> Tensor:
        sds = like.new_tensor([block.sd for block in self.blocks]).expand(chains, -1)
        is_fixed = torch.tensor([block.kind == FIXED for block in self.blocks], device=like.device)
        scale = torch.where(is_fixed, sds, sds * draws.normal(sds, rng).abs())
        twos = torch.full_like(scale, 2.0)
        return torch.stack([scale, draws.log_beta(twos, twos, rng)[0].exp()], 1)

    def sample_mixtures(self, hyper: Tensor, rng: Generator) -> tuple[Tensor, Tensor]:
        """The atoms and the log weights, each (chain, mixture, component)."""
        nothing = hyper.new_zeros(len(hyper), len(self.mixtures), COMPONENTS)
        return draws.normal(nothing, rng), draw_log_weights(nothing, rng)

    def sample_effects(self, hyper: Tensor, atoms: Tensor, log_weights: Tensor, rng: Generator) -> Tensor:
        parts = []
        for term, block in enumerate(self.blocks):
            share = hyper[:, SHARE, term, None]
            standard = draws.normal(hyper, rng, (len(hyper), block.size))
            for period in range(1, block.size) if block.kind == AUTOREGRESSIVE else ():
                carried = share[:, 0] * standard[:, period - 1]
                standard[:, period] = carried + (1 - share[:, 0] ** 2).sqrt() * standard[:, period]
            if block.kind == MIXTURE:
                own = self.mixtures.index(term)
                labels = draws.categorical(log_weights[:, own], block.size, rng)
                standard = (1 - share).sqrt() * atoms[:, own].gather(1, labels) + share.sqrt() * standard
            parts.append(hyper[:, SCALE, term, None] * standard)
        return torch.cat(parts, 1)


def draw_log_weights(counts: Tensor, rng: Generator) -> Tensor:
    """Sticks v_k ~ Beta(1 + n_k, 1 + n_{>k}), of which the last takes all that is left (Ishwaran and James 2001)."""
    is_later = counts.new_ones(COMPONENTS, COMPONENTS).tril(-1)
    taken, left = draws.log_beta(1 + counts, 1 + counts @ is_later, rng)
    return pad(taken[..., :-1], (0, 1)) + left @ is_later.T


def _kind_of(term: Term) -> int:
    if not term.learns_scale:
        return FIXED
    if isinstance(term, Autoregressive):
        return AUTOREGRESSIVE
    return MIXTURE if isinstance(term, Group) and term.is_mixture else INDEPENDENT
