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
    term: Tensor  # of each effect
    has_before: Tensor  # 1 for an effect that follows another of its autoregression
    sds: Tensor  # this and the rest are (term,)
    sizes: Tensor
    kinds: Tensor

    @classmethod
    def of(cls, terms: list[Term]) -> "Prior":
        ends = list(accumulate(term.size for term in terms))
        blocks = tuple(Block(end - t.size, end, _kind_of(t), t.sd) for t, end in zip(terms, ends, strict=True))
        sizes, kinds = torch.tensor([(block.size, block.kind) for block in blocks]).T
        term = torch.repeat_interleave(sizes)
        has_before = pad(term.diff() == 0, (1, 0)) & (kinds[term] == AUTOREGRESSIVE)
        sds = torch.tensor([block.sd for block in blocks], dtype=torch.float64)
        return cls(blocks, term, has_before.double(), sds, sizes.double(), kinds)

    @property
    def mixtures(self) -> list[int]:
        return [term for term, block in enumerate(self.blocks) if block.kind == MIXTURE]

    def given(self, hyper: Tensor, own_atoms: Tensor) -> Tridiagonal:
        """Other terms are the special cases with a persistence of 0, and with all their variance within."""
        scale, share = hyper.unbind(1)
        is_series, is_mixture = self.kinds == AUTOREGRESSIVE, self.kinds == MIXTURE
        persistence, within = share * is_series, torch.where(is_mixture, share, 1.0)
        log_constants = (
            -self.sizes * (scale.log() + 0.5 * within.log())
            - 0.5 * (self.sizes - 1) * torch.log(1 - persistence**2)
            - 0.5 * (scale / self.sds) ** 2
            + (is_series | is_mixture) * torch.log(share * (1 - share))
        )
        precision = (1 / (scale**2 * within))[:, self.term]
        coupling = (persistence / (1 - persistence**2))[:, self.term]
        neighbours = self.has_before + pad(self.has_before[1:], (0, 1))
        return Tridiagonal(
            precision=precision * (1 + neighbours * persistence[:, self.term] * coupling),
            neighbour=-self.has_before * precision * coupling,
            mean=(scale * (1 - within).sqrt())[:, self.term] * own_atoms,
            log_constant=log_constants.sum(1),
        )

    def log_masses(self, term: int, hyper: Tensor, effects: Tensor, atoms: Tensor, log_weights: Tensor) -> Tensor:
        """Of a mixture's components for its effects, but for the normal's constant: (chain, effect, component)."""
        scale, share = hyper[:, SCALE, term, None, None], hyper[:, SHARE, term, None, None]
        gap = effects[:, self.blocks[term].span, None] / scale - (1 - share).sqrt() * atoms[:, None]
        return log_weights[:, None] - 0.5 * gap**2 / share

    def log_density(self, hyper: Tensor, effects: Tensor, atoms: Tensor, log_weights: Tensor) -> Tensor:
        """With the labels summed out. The sticks are uniform, so their density is constant."""
        total, others = -0.5 * atoms.square().sum((1, 2)), effects.clone()
        for own, term in enumerate(self.mixtures):
            total = total + self.log_masses(term, hyper, effects, atoms[:, own], log_weights[:, own]).logsumexp(2).sum(
                1
            )
            others[:, self.blocks[term].span] = 0
        return total + self.given(hyper, torch.zeros_like(effects)).log_density(others)

    def sample_hyper(self, chains: int, rng: Generator) -> Tensor:
        sds = self.sds.expand(chains, -1)
        scale = torch.where(self.kinds == FIXED, sds, sds * draws.normal(sds, rng).abs())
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
